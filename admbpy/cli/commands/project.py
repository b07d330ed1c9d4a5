"""`admbpy project`: where constant catches would take the stock."""

from __future__ import annotations

import math
import secrets
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import admbpy as ad
from admbpy.cli import console
from admbpy.cli.analysis import FittedSubject, StepResult, analyse
from admbpy.cli.commands import bootstrap, sample
from admbpy.cli.declared import declared
from admbpy.core.advice import as_options
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.inference.projections import COLLAPSE, PREFIX, SHORTFALL
from admbpy.results.result import about

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from admbpy.results.fit import Fit
    from admbpy.results.posterior import Posterior
    from admbpy.results.sweeps.bootstrap import Bootstrap

_LIMITS = (0.2, 0.4)
"""Depletions that are common as a limit and as a target."""


def run(options: Namespace) -> int:
    def check(model: Any) -> None:
        check_can_project(model)
        if options.bootstrap and not _may_bootstrap(model):
            raise AdmbpyError(
                "A bootstrap refits random effects at their mode, so its projections would leave out "
                "their future variation. Use --draws N for this model."
            )

    return analyse(options, [step], check)


def check_can_project(model: Any) -> None:
    if "future_catch" not in declared(model, ad.Data):
        raise AdmbpyError(
            f"{type(model).__name__} cannot project. That needs an input `future_catch` and reports named "
            "`projected_...`, as in the model that `admbpy new` writes."
        )


def step(fitted: FittedSubject, options: Namespace) -> StepResult:
    import pandas as pd

    from admbpy.results.display import bullets

    # One seed for every catch, so that they differ by the catch alone.
    seed = secrets.randbits(32) if options.seed is None else options.seed
    method = (
        "posterior"
        if options.draws
        else "bootstrap"
        if options.bootstrap and _may_bootstrap(fitted.subject.model)
        else "hessian"
    )
    results, tables, outlook, problems, sound = {}, [], [], [], True
    for catch in dict.fromkeys(options.catch):
        console.say(f"Projecting a catch of {catch:g} ...")
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", f".*{COLLAPSE}", AdmbpyWarning
            )  # It is said below, with its catch.
            result: Fit | Posterior | Bootstrap
            result = fit = _refit(fitted, catch, options.years)
        names = [name for name in about(fit).quantities.names if name.startswith(PREFIX)]
        if not names:
            raise AdmbpyError(f"The model takes `future_catch`, but reports nothing named `{PREFIX}...`.")
        trouble = [problem for problem in fit.problems if problem not in fitted.fit.problems]
        if method != "hessian":  # Draws describe a collapse, which standard errors cannot.
            trouble = [problem for problem in trouble if not problem.startswith(COLLAPSE)]
        sound &= fit.converged
        if moved := [name for name in _parameters(fitted) if _has_moved(name, fitted.fit, fit)]:
            trouble.append(
                f"The projection changed the estimate of {console.listed(moved)}, which it must not."
            )
            sound = False
        if method == "posterior":
            result = posterior = sample.chains(fit, options, seed)
            sound &= posterior.converged
        elif method == "bootstrap":
            result = replicates = bootstrap.replicates(fit, options, seed)
            sound &= bootstrap.is_sound(replicates)
        table = _paths(result, names, options.level)
        row = _outlook(result, table, catch, names, method)
        trouble += [*(result.problems if result is not fit else []), *_cautions(row, table)]
        problems += [f"Catch {catch:g}: {as_options(message)}" for message in trouble]
        table.insert(0, "catch", catch)
        results[catch] = result
        tables.append(table)
        outlook.append({"catch": catch, **row})

    source = {"hessian": "standard errors", "posterior": f"the posterior (seed {seed})"}.get(
        method, f"a bootstrap (seed {seed})"
    )
    heading = f"After {options.years} years, with {100 * options.level:g}% intervals from {source}"
    return StepResult(
        name="projection",
        text="\n".join([heading, *bullets(problems), "", _outlook_text(outlook)]),
        table=pd.concat(tables, ignore_index=True),
        problems=problems,
        sound=sound,
        for_report={"projections": results},
        facts={"method": method, "seed": None if method == "hessian" else seed, "outlook": outlook},
    )


def _may_bootstrap(model: Any) -> bool:
    return not declared(model, ad.RandomEffect)


def _parameters(fitted: FittedSubject) -> list[str]:
    return list(declared(fitted.subject.model, ad.Parameter))


def _has_moved(name: str, before: Fit, after: Fit) -> bool:
    import numpy as np

    old, new = before.estimate(name), after.estimate(name)
    return np.shape(old) == np.shape(new) and bool(
        np.any(np.abs(new - old) > 0.05 * before.se(name) + 1e-6 * np.abs(old))
    )


def _refit(fitted: FittedSubject, catch: float, years: int) -> Fit:
    """From the same starts as the fit, so that it follows the same path to the same optimum."""
    import pandas as pd

    model, future = fitted.subject.model, [catch] * years
    dims = declared(model, ad.Data)
    by_year = any("year" in data.dims for data in dims.values())
    if by_year and (past := model.labels("year")).dtype.kind in "if":
        return model.replace(future_catch=pd.Series(future, past[-1] + 1 + pd.RangeIndex(years))).fit(
            **fitted.settings
        )
    return model.replace(future_catch=future).fit(**fitted.settings)


def _paths(result: Fit | Posterior | Bootstrap, names: list[str], level: float) -> pd.DataFrame:
    """A row for each quantity and year. A posterior's `estimate` is its median."""
    import pandas as pd

    parts = []
    for name in names:
        summary = result.summary(name, level=level).rename(columns={"median": "estimate"})
        labels = summary.index.to_flat_index()
        part = summary[["estimate", "lower", "upper"]].reset_index(drop=True)
        parts.append(pd.DataFrame({"quantity": name, "year": labels}).join(part))
    return pd.concat(parts, ignore_index=True)


def _outlook(result: Any, table: pd.DataFrame, catch: float, names: list[str], method: str) -> dict[str, Any]:
    """Where each series ends, how much of the catch is taken and, from draws, the risks."""

    def draws(name: str) -> np.ndarray | None:
        values = result.values(name)
        kept = values[result.converged] if method == "bootstrap" else values.reshape(-1, *values.shape[2:])
        return kept.reshape(len(kept), -1) if len(kept) else None

    row: dict[str, Any] = {}
    for name, rows in table.groupby("quantity", sort=False):
        if name != "projected_catch":
            row[name] = rows.iloc[-1].drop("quantity").to_dict()
        elif catch > 0:
            taken = None if method == "hessian" else draws(name)
            row["share_of_catch_taken"] = (rows["estimate"] if taken is None else taken).mean() / catch
            if taken is not None:
                row["chance_catch_not_taken"] = (taken < (1 - SHORTFALL) * catch).any(axis=1).mean()
    if (
        method != "hessian"
        and "projected_depletion" in names
        and (paths := draws("projected_depletion")) is not None
    ):
        row |= {f"chance_depletion_below_{limit}": (paths[:, -1] < limit).mean() for limit in _LIMITS}
    return row


def _cautions(row: dict[str, Any], table: pd.DataFrame) -> list[str]:
    messages = []
    if (share := row.get("share_of_catch_taken", 1)) < 1 - SHORTFALL:
        messages.append(f"the stock cannot always bear it: {share:.1%} of it is taken.")
    if (table["lower"] < 0).any():
        messages.append("an interval goes below 0, so it is too rough to use. --draws N gives a better one.")
    return messages


def _outlook_text(outlook: list[dict[str, Any]]) -> str:
    import pandas as pd

    from admbpy.results.display import number

    def cells(row: dict[str, Any]) -> dict[str, Any]:
        shown = {}
        for name, value in row.items():
            words = name.removeprefix(PREFIX).replace("_", " ")
            if isinstance(value, dict):
                centre, lower, upper = (number(value[part]) for part in ("estimate", "lower", "upper"))
                interval = "no interval" if math.isnan(value["lower"]) else f"{lower} to {upper}"
                shown[f"{words} {value['year']}"] = f"{centre} ({interval})"
            elif name != "catch":
                shown[words] = f"{value:.1%}"
        return shown

    table = pd.DataFrame({f"{row['catch']:.10g}": cells(row) for row in outlook})
    return table.rename_axis(columns="catch").to_string(na_rep="-")
