"""Chains as tables, as a printout and as ArviZ data."""

from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError
from admbpy.core.intervals import normal_quantile
from admbpy.core.verdict import Verdict
from admbpy.inference.mcmc.chains import Chains
from admbpy.inference.mcmc.diagnostics import Mixing, varies
from admbpy.results import display

_HEADINGS = ("mean", "sd", "2.5%", "median", "97.5%", "bulk ESS", "tail ESS", "R-hat")
_ARVIZ_NAMES = {
    "log_density": "lp",
    "acceptance": "acceptance_rate",
    "step_size": "step_size",
    "depth": "tree_depth",
    "evaluations": "n_steps",
    "energy": "energy",
}


def tails(level: float) -> list[float]:
    normal_quantile(level)  # for its check of the level
    return [(1 - level) / 2, (1 + level) / 2]


def summary(chains: Chains, mixing: Mixing, columns: np.ndarray, level: float) -> pd.DataFrame:
    values = chains.draws.values[..., columns].reshape(chains.draws.faulty.size, len(columns))
    with np.errstate(all="ignore"):
        lower, upper, median = np.quantile(values, [*tails(level), 0.5], axis=0)
        # From the median, so that a constant has exactly its value as its mean and 0 as its SD.
        centred = values - median
        sd = centred.std(axis=0, ddof=1) if len(values) > 1 else np.nan
        table = {
            "mean": median + centred.mean(axis=0),
            "sd": sd,
            "lower": lower,
            "median": median,
            "upper": upper,
        }
    return pd.DataFrame(table | {name: array[columns] for name, array in mixing._asdict().items()})


def printout(chains: Chains, mixing: Mixing, verdict: Verdict, full: bool = False) -> display.Printout:
    """The first screen, or with `full` every element."""

    def cells(positions: np.ndarray) -> list[list[str]]:
        return [
            [
                *map(display.number, row[:5]),
                *(
                    "-" if np.isnan(v) else f"{v:.{digits}f}"
                    for v, digits in zip(row[6:], (0, 0, 3), strict=True)
                ),
            ]
            for row in summary(chains, mixing, positions, 0.95).to_numpy()
        ]

    quantities, values = chains.quantities, chains.draws.values
    moving = varies(values) | chains.sampled | ~np.isfinite(values).all(axis=(0, 1))
    chosen = display.every_element(quantities) if full else display.main_elements(quantities, moving)
    rest = display.left_out(quantities, chosen)
    return display.Printout(
        display.headline(f"{chains.model} posterior", verdict),
        verdict.problems,
        facts(chains),
        display.tables(quantities, chosen, _HEADINGS, cells),
        f"Not shown in full: {rest}. `posterior.describe()` prints everything." if rest else "",
    )


def to_arviz(chains: Chains) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise AdmbpyError('`to_arviz` needs ArviZ. Install it with `pip install "admbpy[arviz]"`.') from error

    draws = chains.draws
    posterior: dict[str, np.ndarray] = {}
    dims: dict[str, list[str]] = {}
    coords: dict[str, np.ndarray] = {}
    for quantity in chains.quantities:
        name = quantity.name
        posterior[name] = chains.quantities.take(name, draws.values).copy()
        dims[name] = []
        for axis, dim in enumerate(quantity.dims or [None] * len(quantity.shape)):
            labels = quantity.axis_labels(axis)
            # xarray needs the dims of an array to differ from each other and from every variable.
            taken = {"chain", "draw", *chains.quantities.names, *dims[name]}
            if dim is None or dim in taken or not np.array_equal(coords.get(dim, labels), labels):
                dim = f"{name}_dim_{axis}"
            coords[dim] = labels
            dims[name].append(dim)
    statistics = {theirs: draws.statistic(ours).copy() for ours, theirs in _ARVIZ_NAMES.items()}
    groups: dict[str, Any] = {
        "posterior": posterior,
        "sample_stats": statistics | {"diverging": draws.statistic("divergent") > 0},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def facts(chains: Chains) -> list[str]:
    """How the chains were run, and how the sampler fared."""
    plan, statistic = chains.plan, chains.draws.statistic
    method = "NUTS" if plan.method == "nuts" else "Random-walk Metropolis"
    thinned = f" (one step in {plan.thin:,})" if plan.thin != 1 else ""
    lines = [
        f"{method}, seed {plan.seed}: {plan.chains} chain{'s' * (plan.chains > 1)} of {chains.length:,} draws"
        f"{thinned} after {plan.warmup:,} steps of warm-up",
        f"Acceptance {statistic('acceptance').mean():.2f}",
    ]
    if plan.method == "nuts":
        gradients = statistic("evaluations").mean()
        lines[1] += f", {gradients:.0f} gradients a draw, {statistic('divergent').sum():.0f} divergences"
    if plan.random_effects == "integrate" and chains.sampled[chains.u_columns].any():
        lines.append("Random effects: integrated out, then drawn from their Laplace approximation")
    return lines
