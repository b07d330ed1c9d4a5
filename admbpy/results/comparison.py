"""`compare`, and the `Comparison` of several fits that it returns."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError, AdmbpyWarning, suggest
from admbpy.core.quantities import DERIVED, PARAMETER, REPORT, Quantities, Quantity
from admbpy.results import display, fit_tables, variants
from admbpy.results.fit import Fit
from admbpy.results.fit_record import FitRecord, fit_record
from admbpy.results.result import About, Result, about, record_of

_COLUMNS = ("status", "nll", "parameters", "aic", "delta_aic")
_WIDTH = 110
"""Of a printed table. Runs that do not fit go in another below it."""


class Run(NamedTuple):
    fit: Fit | None
    """None if the run could not be made."""
    notes: tuple[str, ...] = ()
    """Why not, or what was warned of while it was made."""


class Comparison(Result[Mapping[str, Run]]):
    """Several fits side by side, the base first. `ad.compare` makes one.

    `ad.plots.comparison` overlays their series, and `ad.write_report` takes a comparison in place of a fit.

    >>> len(ad.compare(fit, sensitivity={"r": [0.2]}).fits)
    2
    """

    @property
    def fits(self) -> Mapping[str, Fit]:
        """Each run's `Fit` by its label. A run that could not be made is absent."""
        return MappingProxyType(
            {label: run.fit for label, run in self._record.items() if run.fit is not None}
        )

    @property
    def converged(self) -> bool:
        """Whether every run did."""
        return all(run.fit is not None and run.fit.converged for run in self._record.values())

    @property
    def problems(self) -> list[str]:
        """Those of each run, after its label. The runs that failed come first."""
        runs = sorted(
            self._record.items(), key=lambda item: item[1].fit is not None and item[1].fit.converged
        )
        return [
            f"{label}: {message}"
            for label, run in runs
            for message in (*(run.fit.problems if run.fit else ()), *run.notes)
        ]

    @property
    def components(self) -> pd.DataFrame:
        """The terms of each run's objective: a row for each run, and NaN for a term that it lacks."""
        return pd.DataFrame(
            [dict(fit.components) for fit in self.fits.values()], pd.Index(self.fits, name="run")
        )

    def summary(self, *names: str) -> pd.DataFrame:
        """A row for each run: its status, objective, number of parameters and AIC, and then its estimates.

        `delta_aic` is the AIC less that of the base run. It is NaN unless both converged and were fitted to the
        same observations, since AICs cannot otherwise be compared.

        Args:
            names: Quantities, or elements such as `"B[1994]"`. By default, the parameters and main results.
        """
        base, rows = record_of(next(iter(self.fits.values()))), []
        for run in self._record.values():
            if run.fit is None:
                rows.append(["error", *[np.nan] * (len(_COLUMNS) - 1)])
                continue
            results = record_of(run.fit).results
            delta = results.aic - base.results.aic if _comparable(base, record_of(run.fit)) else np.nan
            rows.append(
                [results.verdict.status.word, results.nll, results.counted_parameters, results.aic, delta]
            )
        table = pd.DataFrame(rows, pd.Index(self._record, name="run"), list(_COLUMNS)).astype(
            {"parameters": "Int64"}
        )
        long = self.to_pandas(*names) if names else self._rows(main_elements(self), 0.95)
        estimates = long.pivot(index="run", columns="quantity", values="estimate")[long["quantity"].unique()]
        return table.join(estimates.rename(columns={name: f"{name} (estimate)" for name in _COLUMNS}))

    def to_pandas(self, *names: str, level: float = 0.95) -> pd.DataFrame:
        """A row for each run and element, with its estimate, standard error, interval and the run's verdict.

        Args:
            names: Quantities, or elements such as `"B[1994]"`; by default all.
            level: The confidence level.
        """
        known = about(self).quantities
        chosen: dict[str, str] = {}
        for name in names or known.names:
            whole = name if name in known else name.partition("[")[0]
            if whole not in known:
                raise AdmbpyError(f"None of these fits has `{whole}`.{suggest(whole, known.names)}")
            elements = [e for quantity in self._each(whole) for e in quantity.elements()]
            wanted = [e for e in elements if name == whole or e.replace(" ", "") == name.replace(" ", "")]
            if elements and not wanted:
                raise AdmbpyError(
                    f"None of these fits has `{name}`: it runs from {elements[0]} to {elements[-1]}."
                )
            chosen |= dict.fromkeys(wanted, whole)
        return self._rows(chosen, level)

    def __repr__(self) -> str:
        return printout(self).text()

    def _repr_html_(self) -> str:
        return printout(self).html()

    def _about(self) -> About:
        """Its quantities are those of any run, each as the first run that has it describes it."""
        each = [about(fit) for fit in self.fits.values()]
        found: dict[str, tuple[Quantity, str]] = {}
        for quantities in (one.quantities for one in each):
            found |= {q.name: (q, quantities.kinds[q.name]) for q in quantities if q.name not in found}
        quantities = Quantities((q for q, _ in found.values()), (kind for _, kind in found.values()))
        return each[0]._replace(kind="comparison", quantities=quantities)

    def _each(self, name: str) -> list[Quantity]:
        return [q for fit in self.fits.values() if (q := record_of(fit).results.quantities.get(name))]

    def _rows(self, elements: Mapping[str, str], level: float) -> pd.DataFrame:
        """`elements` has the quantity of each. They are matched by their labels, so runs may span other years."""
        parts = []
        for label, fit in self.fits.items():
            results = record_of(fit).results
            names = [name for name in dict.fromkeys(elements.values()) if name in results.quantities]
            table = (
                fit.summary(*names, level=level).set_axis(results.quantities.elements(names))
                if names
                else None
            )
            if table is not None:
                table = table[table.index.isin(elements) & ~table.index.duplicated()]
                parts.append(
                    table.rename_axis("quantity").reset_index().assign(run=label, converged=fit.converged)
                )
        columns = ["run", "quantity", "estimate", "se", "lower", "upper", "converged"]
        return pd.concat(parts, ignore_index=True)[columns] if parts else pd.DataFrame(columns=columns)


def compare(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    *,
    sensitivity: variants.Sensitivity | None = None,
    leave_out: variants.LeaveOut | None = None,
) -> Comparison:
    """Several fits side by side, with any sensitivity runs of the first.

    The fits may be of different models and years, templates, or saved fits. A run that fails stays in the table,
    with an `AdmbpyWarning` that says why.

    Args:
        fits: One fit, a list, or a dict by label. The first is the base run.
        sensitivity: Runs with other inputs or fixed parameters. `{"M": [0.15, 0.25]}` makes a run for each value,
            and `{"pessimistic": {"M": 0.15, "h": 0.5}}` makes one run with that label.
        leave_out: The names of observed data. Each series of them, such as a survey, is left out in turn; data
            that are a single series are left out whole. A dict says for each name which dim, or which input,
            tells its series apart.

    >>> runs = ad.compare(fit, sensitivity={"r": [0.2, 0.4]})
    >>> runs.summary("r")[["status", "parameters"]]
                status  parameters
    run
    base     converged           5
    r = 0.2  converged           4
    r = 0.4  converged           4
    """
    runs = {label: Run(fit) for label, fit in _labelled(fits).items()}
    base, planned = fit_record(next(iter(runs.values())).fit, "`compare`"), []
    if sensitivity is not None:
        planned += variants.sensitivity_runs(base, sensitivity)
    if leave_out is not None:
        planned += variants.leave_out_runs(base, leave_out)
    labels = Counter([*runs, *(label for label, _ in planned)])
    if twice := [label for label, count in labels.items() if count > 1]:
        raise AdmbpyError(f"Two runs would both be called {twice[0]!r}. Give each its own label.")
    comparison = Comparison(runs | {label: _attempt(fit) for label, fit in planned})
    if problems := comparison.problems:
        warnings.warn(f"{headline(comparison)}. {' '.join(problems)}", AdmbpyWarning, stacklevel=2)
    return comparison


def main_elements(comparison: Comparison) -> dict[str, str]:
    """The elements on any run's first screen, each with the name of its quantity."""
    found: dict[str, str] = {}
    for fit in comparison.fits.values():
        results = record_of(fit).results
        for name, positions in display.main_elements(results.quantities, fit_tables.varying(results)).items():
            found |= {results.quantities[name].element(i): name for i in positions}
    quantities = about(comparison).quantities
    order = [*quantities.of(PARAMETER), *quantities.of(REPORT), *quantities.of(DERIVED), *quantities.names]
    return dict(sorted(found.items(), key=lambda item: order.index(item[1])))


def headline(comparison: Comparison) -> str:
    runs = record_of(comparison)
    failed = sum(run.fit is None or not run.fit.converged for run in runs.values())
    verdict = f"{failed} NOT CONVERGED" if failed else "all converged"
    return f"Comparison of {display.counted(len(runs), 'run')}: {verdict}"


def table(comparison: Comparison, write: Callable[[float], str] = display.number) -> display.Table:
    """The summary as text, with a column for each run, and with each element's name in the first."""
    summary = comparison.summary()
    statuses = summary["status"].where(
        summary["status"].isin(["converged", "bound"]), summary["status"].str.upper()
    )
    rows = [["", *summary.index], ["status", *statuses]]
    for name, column, form in (
        ("nll", "nll", ".3f"),
        ("parameters", "parameters", ".0f"),
        ("AIC", "aic", ".2f"),
        ("AIC less the base's", "delta_aic", ".2f"),
    ):
        rows.append(
            [name, *(write(np.nan) if pd.isna(value) else f"{value:{form}}" for value in summary[column])]
        )
    estimates = summary.iloc[:, len(_COLUMNS) :]
    return rows + [[str(name), *map(write, values)] for name, values in estimates.items()]


def aic_note(comparison: Comparison) -> str:
    """Why some runs have no difference in AIC, if any has none."""
    base, *others = map(record_of, comparison.fits.values())
    if all(_comparable(base, other) for other in others):
        return ""
    return (
        "AICs and objectives can be compared only between converged fits to the same observations, and under REML "
        "only with the same fixed effects. Other runs have no difference in AIC."
    )


def printout(comparison: Comparison) -> display.Printout:
    names, *columns = zip(*table(comparison), strict=True)
    blocks: list[list[tuple[str, ...]]] = [[names]]
    for column in columns:
        if len(blocks[-1]) > 1 and sum(max(map(len, each)) + 2 for each in (*blocks[-1], column)) > _WIDTH:
            blocks.append([names])
        blocks[-1].append(column)
    tables = [list(map(list, zip(*block, strict=True))) for block in blocks]
    return display.Printout(headline(comparison), comparison.problems, [], tables, aic_note(comparison))


def _labelled(fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> dict[str, Fit]:
    """Without labels of the user's, one fit is "base", and several go by their models' names."""
    if isinstance(fits, Mapping):
        labels, given = list(map(str, fits)), list(fits.values())
    else:
        given = list(fits) if isinstance(fits, list | tuple) else [fits]  # type: ignore[list-item]
        models = [fit_record(fit, "`compare`").results.model for fit in given]
        labels = [
            f"{name} {models[: i + 1].count(name)}" if models.count(name) > 1 else name
            for i, name in enumerate(models)
        ]
        labels = ["base"] if len(given) == 1 else labels
    if not given:
        raise AdmbpyError("There are no fits to compare.")
    for fit in given:
        fit_record(fit, "`compare`")
    if len(set(labels)) < len(labels):
        raise AdmbpyError(f"The labels of the fits must differ as text, and they are {labels}.")
    return dict(zip(labels, given, strict=True))


def _attempt(fit: Callable[[], Fit]) -> Run:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AdmbpyWarning)
        try:
            made = fit()
        except AdmbpyError as error:
            return Run(None, (f"It could not be fitted. {error}",))
    return Run(made, tuple(dict.fromkeys(str(each.message) for each in caught)))


def _comparable(base: FitRecord, other: FitRecord) -> bool:
    """Whether the difference of their AICs means anything."""
    if not (base.results.verdict.converged and other.results.verdict.converged):
        return False
    if base.results.reml_parameters or other.results.reml_parameters:
        # A restricted likelihood is that of contrasts, which change with the fixed effects and their design.
        ours, theirs = (
            (r.results.model, r.results.reml_parameters, r.provenance["data"]) for r in (base, other)
        )
        return bool(ours == theirs)
    return _observations(base) == _observations(other)


def _observations(record: FitRecord) -> list[str]:
    """The checksums of what a fit's likelihood is of. Where that is not known, any input may be."""
    checksums = record.provenance["data"]
    return sorted(checksums[name] for name in record.provenance.get("observed", checksums))
