"""Chains as tables, text and ArviZ data."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError
from admbpy.core.quantities import Quantity
from admbpy.core.verdict import Finding
from admbpy.inference.mcmc.chains import DERIVED, Chains
from admbpy.inference.mcmc.diagnostics import Mixing
from admbpy.inference.mcmc.verdict import is_fatal
from admbpy.inference.results import PARAMETER, RANDOM, REPORT, normal_quantile
from admbpy.results import display

_LONGEST_SERIES = 12
_SECTIONS = {PARAMETER: "Parameters", REPORT: "Reported", DERIVED: "Derived", RANDOM: "Random effects"}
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


def headline(chains: Chains, findings: Sequence[Finding]) -> str:
    count, verdict = len(findings), "NOT CONVERGED" if any(map(is_fatal, findings)) else "converged"
    return f"{chains.model} posterior: {verdict}" + f", with {count} problem{'s' * (count > 1)}" * (count > 0)


def text(chains: Chains, mixing: Mixing, findings: Sequence[Finding]) -> str:
    problems = [finding.message for finding in findings]
    lines = [headline(chains, findings), *display.bullets(problems), "", *_facts(chains)]
    for rows in _tables(chains, mixing):
        lines += ["", *display.aligned(rows)]
    return "\n".join(lines)


def html_text(chains: Chains, mixing: Mixing, findings: Sequence[Finding]) -> str:
    def tagged(tag: str, contents: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(content)}</{tag}>" for content in contents)

    problems = [finding.message for finding in findings]
    colour = "#b00020" if problems else "inherit"
    parts = [f'<p style="color:{colour}">{tagged("strong", [headline(chains, findings)])}</p>']
    parts += [f"<ul>{tagged('li', problems)}</ul>" if problems else "", tagged("p", _facts(chains))]
    for head, *body in _tables(chains, mixing):
        rows = [tagged("th", head), *(tagged("td", cells) for cells in body)]
        parts.append(f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>")
    return f"<div>{''.join(parts)}</div>"


def to_arviz(chains: Chains) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise AdmbpyError('`to_arviz` needs ArviZ. Install it with `pip install "admbpy[arviz]"`.') from error

    draws = chains.draws
    posterior: dict[str, np.ndarray] = {}
    dims: dict[str, list[str]] = {}
    coords: dict[str, np.ndarray] = {}
    for name, (quantity, span) in chains.places.items():
        posterior[name] = draws.values[..., span].reshape(*draws.faulty.shape, *quantity.shape).copy()
        dims[name] = []
        for axis, dim in enumerate(quantity.dims or [None] * len(quantity.shape)):
            labels = quantity.axis_labels(axis)
            # xarray needs the dims of an array to differ from each other and from every variable.
            taken = {"chain", "draw", *chains.places, *dims[name]}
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


def _facts(chains: Chains) -> list[str]:
    plan, statistic = chains.plan, chains.draws.statistic
    method = "NUTS" if plan.method == "nuts" else "Random-walk Metropolis"
    thinned = f" (one step in {plan.thin:,})" if plan.thin != 1 else ""
    facts = [
        f"{method}, seed {plan.seed}: {plan.chains} chain{'s' * (plan.chains > 1)} of {chains.length:,} draws"
        f"{thinned} after {plan.warmup:,} steps of warm-up",
        f"Acceptance {statistic('acceptance').mean():.2f}",
    ]
    if plan.method == "nuts":
        gradients = statistic("evaluations").mean()
        facts[1] += f", {gradients:.0f} gradients a draw, {statistic('divergent').sum():.0f} divergences"
    if plan.random_effects == "integrate" and chains.sampled[chains.u_columns].any():
        facts.append("Random effects: integrated out, then drawn from their Laplace approximation")
    return facts


def _tables(chains: Chains, mixing: Mixing) -> list[list[list[str]]]:
    tables = []
    for kind, title in _SECTIONS.items():
        chosen = [q for q, each in zip(chains.quantities, chains.kinds, strict=True) if each == kind]
        if rows := [row for quantity in chosen for row in _rows(chains, mixing, quantity)]:
            tables.append([[title, *_HEADINGS], *rows])
    return tables


def _rows(chains: Chains, mixing: Mixing, quantity: Quantity) -> list[list[str]]:
    size = quantity.size
    shown = np.arange(size) if size <= _LONGEST_SERIES else np.array([0, 1, size - 2, size - 1])
    table = summary(chains, mixing, chains.find(quantity.name)[1].start + shown, 0.95)
    rows = [
        [
            quantity.element(int(position)),
            *map(display.number, row[:5]),
            *(
                "-" if np.isnan(value) else f"{value:.{digits}f}"
                for value, digits in zip(row[6:], (0, 0, 3), strict=True)
            ),
        ]
        for position, row in zip(shown, table.to_numpy(), strict=True)
    ]
    if size > _LONGEST_SERIES:
        rows.insert(2, [f"  ... {size - 4} more", *[""] * len(_HEADINGS)])
    return rows
