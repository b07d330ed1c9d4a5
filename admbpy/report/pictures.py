"""Which pictures a fit supports, and their captions."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from admbpy import plots
from admbpy.core.errors import AdmbpyWarning
from admbpy.core.quantities import DERIVED, PARAMETER, RANDOM, REPORT, Quantity
from admbpy.inference.fitted import Fitted
from admbpy.inference.residuals import runs_test
from admbpy.plots import observations, outlook
from admbpy.plots.sources import Source, inputs_of, is_ordered, lines_of, main_axis, single_line
from admbpy.plots.status import percent
from admbpy.report.estimates import is_short, number
from admbpy.report.page import Page
from admbpy.results import fit_tables
from admbpy.results.result import about, record_of

if TYPE_CHECKING:
    from admbpy.plots.kinds import Estimates
    from admbpy.results.fit import Fit

_TITLES = {
    "spawning_biomass": "Spawning biomass",
    "depletion": "Depletion",
    "B_over_Bmsy": "Biomass relative to that at MSY",
    "F_over_Fmsy": "Fishing relative to that at MSY",
    "F": "Fishing mortality",
    "recruits": "Recruits",
    "total_catch": "Catch",
    "biomass": "Biomass",
}
_MOST_SERIES = 24
_MOST_SAMPLES = 36
_MOST_ONE_STEP = 2000
"""Observations. With more, a report that was not asked for one-step residuals has no runs test."""
_LIMITS = (0.2, 0.4)


def series_names(source: Source) -> list[str]:
    """The series worth a picture, with those of stock status first."""
    names = [name for kind in (REPORT, DERIVED, RANDOM, PARAMETER) for name in source.quantities.of(kind)]
    names = [name for name in names if _is_series(source, name)]
    return [name for name in _TITLES if name in names] + [name for name in names if name not in _TITLES]


def title_of(quantity: Quantity) -> str:
    return quantity.title or _TITLES.get(quantity.name, quantity.name)


def add_series(page: Page, fit: Fit, main: bool) -> None:
    """The pictures of the stock's status, or else all the others."""
    source, results = Source(fit), record_of(fit).results
    names = [name for name in series_names(source) if (name in _TITLES) == main]
    with page.side_by_side():
        if (
            main
            and np.ndim(inputs_of(fit).get("catch", 0)) in (1, 2)
            and _runs_in_order(record_of(fit).model_problem("").data_quantity("catch"))
        ):
            page.picture("Catches", "", plots.catches, fit)
        if main and has_status(source):
            caption = "From the square to the triangle. Regions are a normal approximation on the log scale"
            caption += (
                ", and lines because only one parameter is free."
                if results.free_parameters == 1 and not results.quantities.of(RANDOM)
                else "."
            )
            page.picture("Kobe plot", caption, plots.kobe, fit)
        for name in names[:_MOST_SERIES]:
            page.picture(title_of(source.quantities[name]), "", plots.series, fit, name)
        if not main and _is_array(source, "selectivity"):
            page.picture("Selectivity", "", plots.selectivity, fit)
        if not main and _has_recruitment(fit):
            page.picture("Stock and recruitment", "Years are those of spawning.", plots.stock_recruit, fit)
    if rest := names[_MOST_SERIES:]:
        page.paragraph(
            f"Not drawn, for room: {', '.join(f'`{name}`' for name in rest)}. `plots.series` draws any."
        )


def add_data(page: Page, fit: Fit, one_step: bool) -> None:
    found = {}
    with page.attempt("The pictures of fitted values and residuals"):
        found = record_of(fit).fitted
        if not found:
            page.paragraph(
                "The model has no `self.observe`, so there are no fitted values or residuals to draw."
            )
    for name, data in found.items():
        if np.isnan(data.observed).all():
            page.paragraph(f"`{name}` has no observations.")
        elif not data.quantity.shape:
            values = (data.observed, data.predicted, data.residual)
            row = [name, *("–" if each is None else number(each[0]) for each in values)]
            page.table(name, ("", "observed", "fitted", "residual"), [row])
        else:
            with page.side_by_side(), page.attempt(f"The pictures of `{name}`"):
                _add_observed(page, fit, name, data, one_step)


def add_projections(page: Page, fit: Fit, projections: Mapping[Any, Estimates] | None) -> None:
    if not projections and not any(
        name in Source(fit) for name in ("projected_biomass", "projected_depletion")
    ):
        return
    sources = outlook.scenarios(projections or fit)
    results, first = {label: source.result for label, source in sources.items()}, next(iter(sources.values()))
    names = [name for name in first.quantities.names if name.startswith("projected_") and name in first]
    with page.side_by_side():
        for name in names or ["projected_biomass"]:
            many = "Only the highest and lowest have bands. " * (len(sources) > outlook.MOST_BANDS)
            taken = "It is below the catch asked for if the stock cannot bear that." * (
                name == "projected_catch"
            )
            title = first.quantities[name].title if name in first else ""
            page.picture(
                title or name.replace("_", " ").capitalize(), taken or many, plots.projections, results, name
            )
        if len(sources) > 1 and "projected_depletion" in names:
            rough = "From standard errors, so rough near a collapse, where a posterior is better."
            page.picture("Risk against catch", rough * (first.kind == "fit"), plots.risk, results, _LIMITS)
    with page.side_by_side():
        for name in names:
            _add_final_values(page, sources, name)
        if "projected_depletion" in names:
            with page.attempt("The table of risks"):
                table = outlook.risk_table(results, _LIMITS, "projected_depletion")
                rows = [
                    [outlook.catch_words(k), *map(percent, row)] for k, *row in table.itertuples(name=None)
                ]
                how = " (normal approximation)" * (first.kind == "fit")
                page.table(f"Probability of depletion {table.attrs['when']}{how}", ("", *table.columns), rows)


def has_status(source: Source) -> bool:
    return _is_array(source, "B_over_Bmsy") and _is_array(source, "F_over_Fmsy")


def _add_final_values(page: Page, sources: Mapping[Any, Source], name: str) -> None:
    with page.attempt(f"The table of `{name}`"):
        rows = []
        for label, source in sources.items():
            lines, row = single_line(source.quantity(name))
            values = (number(part[row[-1]]) for part in source.band(name, 0.95))
            rows.append([outlook.catch_words(label), lines.x[-1], *values])
        page.table(
            f"Final {source.caption(name)}", ("", lines.dim, source.centre_words, "2.5%", "97.5%"), rows
        )


def _add_observed(page: Page, fit: Fit, name: str, data: Fitted, one_step: bool) -> None:
    quantity = data.quantity
    axis = main_axis(quantity)
    if data.composition:
        labels = observations.sampled_labels(data)
        for start in range(0, min(len(labels), 3 * _MOST_SAMPLES), _MOST_SAMPLES):
            chosen = labels[start : start + _MOST_SAMPLES]
            part = f"Samples {start + 1} to {start + len(chosen)} of {len(labels)}." * (
                len(chosen) < len(labels)
            )
            page.picture(f"Fit to {quantity.title or name}", part, plots.compositions, fit, name, chosen)
    else:
        labels = [
            label
            for label, row in lines_of(quantity, axis).rows.items()
            if not np.isnan(data.observed[row]).all()
        ]
        chosen = labels[: observations.MOST_SERIES]
        part = f"The first {len(chosen)} of {len(labels)} series." * (len(chosen) < len(labels))
        page.picture(f"Fit to {quantity.title or name}", part, plots.indices, fit, name, chosen)

    at_mode = bool(about(fit).quantities.of(RANDOM)) and not one_step
    caption = (
        "Filled bubbles are observations above their fitted values. " if observations.is_table(data) else ""
    )
    if at_mode:
        caption += (
            "Random effects are at their mode, so these are smaller than standard normals, and correlated."
        )
    elif not caption:
        caption = "About 19 in 20 should lie between the dotted lines, in no pattern."
    title = quantity.title.lower() or name
    page.picture(f"Residuals of {title}", caption, plots.residuals, fit, name, one_step=one_step)
    affordable = not at_mode or np.isfinite(data.observed).sum() <= _MOST_ONE_STEP
    if affordable and data.residual is not None and not data.composition and is_ordered(quantity, axis):
        # Residuals at the mode of random effects are correlated, so they would fail the test for no fault.
        one_step = one_step or at_mode
        with warnings.catch_warnings(
            action="ignore", category=AdmbpyWarning
        ):  # The table counts those there are.
            values = fit.residuals(name, one_step=True)["residual"].to_numpy() if one_step else data.residual
        rows = []
        for label, row in lines_of(quantity, axis).rows.items():
            if len(seen := values[row][~np.isnan(values[row])]):
                runs, spread = runs_test(seen), np.sqrt(np.mean(seen**2))
                p = "<0.001" if runs.p_too_few < 0.001 else f"{runs.p_too_few:.3f}".replace("nan", "–")
                rows.append([label or name, len(seen), f"{spread:.2f}", runs.runs, f"{runs.expected:.1f}", p])
        head = ("", "n", "root mean square", "runs", "expected", "p of so few")
        page.table(
            f"{'One-step residuals' if one_step else 'Residuals'} of {title}: size, and runs of one sign",
            head,
            rows,
        )


def _is_array(source: Source, name: str) -> bool:
    return name in source and source.quantities[name].size > 1


def _runs_in_order(quantity: Quantity) -> bool:
    return is_ordered(quantity, main_axis(quantity))


def _is_series(source: Source, name: str) -> bool:
    if not _is_array(source, name) or name == "selectivity" or name.startswith(("projected_", "future_")):
        return False
    if name.startswith("log_") and name.removeprefix("log_") in source:
        return False
    quantity, span = source.quantities[name], source.quantities.span(name)
    distinct = fit_tables.distinct(record_of(source.result).results)[span]
    if source.quantities.kinds[name] == PARAMETER and distinct.sum() <= quantity.size / 2:
        return False  # Its elements share a few values, which are in a table.
    return record_of(source.result).results.estimated[span].any() and (
        not is_short(quantity) or _runs_in_order(quantity)
    )


def _has_recruitment(fit: Fit) -> bool:
    source, inputs = Source(fit), inputs_of(fit)
    spawners = "spawning_biomass" if "recruits" in source and "spawners" not in source else "spawners"
    return all(
        len(source.quantities[name].shape) == 1 if name in source else np.ndim(inputs.get(name, 0)) == 1
        for name in (spawners, "recruits")
    )
