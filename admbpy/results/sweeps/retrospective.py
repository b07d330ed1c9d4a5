"""Refits without the last years of data, and what each predicts for the years that it did not see."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError, AdmbpyWarning, ModelError
from admbpy.core.quantities import Quantity
from admbpy.results.result import Value
from admbpy.results.sweeps.base import Sweep
from admbpy.sweeps import peel_fits, rows
from admbpy.sweeps.dependence import statements
from admbpy.sweeps.engines import Route
from admbpy.sweeps.job import Base, Job
from admbpy.sweeps.origin import ticked, whole_number
from admbpy.sweeps.peeling import BySeries, Peeler, Times
from admbpy.sweeps.record import SweepRecord
from admbpy.sweeps.statistics import relative

MASK, TRUNCATE = "mask", "truncate"


class Retrospective(Sweep):
    """Row k is the fit without the last k + 1 years. `estimate(name)` is the fit to all of them.

    `Fit.retrospective` makes one.

    >>> fit.retrospective(2).years
    [8, 7]
    """

    kind = "retrospective"

    @property
    def years(self) -> list[int | float | str]:
        """The last label, such as the year, that each peel has data for."""
        return [self._options["labels"][place] for place in last_places(self._record)]

    @property
    def method(self) -> str:
        """How years were removed: "mask" or "truncate"."""
        return self._options["method"]

    def values(self, name: str, *, ahead: int = 0) -> np.ndarray:
        """The quantity `name`, of shape (peels, ...): NaN after each peel's last year and `ahead` more."""
        return self._cut("value", name, ahead)

    def se(self, name: str, *, ahead: int = 0) -> np.ndarray:
        """The standard errors of `values(name, ahead=ahead)`."""
        return self._cut("se", name, ahead)

    def predictions(self, name: str) -> np.ndarray:
        """Each peel's fitted values of the observations `name`, whether it saw those years or not."""
        if self._record.section("count"):
            if self._record.flat("count", "masked_differs").any():
                warnings.warn(
                    "These predictions come from fits with the last years masked, which differ from the peels: "
                    f"{self._options['reason']}.",
                    AdmbpyWarning,
                    stacklevel=2,
                )
        elif self.method != MASK:
            why = f" That was done because {self._options['reason']}." if self._options["reason"] else ""
            raise AdmbpyError(
                f"These peels shortened the model, so they predict nothing.{why} Hindcasts need "
                '`method="mask"`.'
            )
        return self._record.shaped("observation", name)

    def mohns_rho(self, name: str, *, ahead: int = 0) -> Value:
        """The mean over peels of (peel - base) / base in the peel's last year, or `ahead` years after it.

        A number for a series or a single value; an array over the other axes, such as age, if there are any.
        """
        differences = self._differences(name, ahead)[self.converged]
        if not len(differences):
            raise AdmbpyError("No peel converged, so there is no Mohn's rho.")
        return _plain(differences.mean(axis=0))

    def mase(self, name: str, *, horizon: int = 1, log: bool | None = None) -> Value:
        """The mean absolute scaled error of hindcasts of the data `name`. Below 1 beats a random walk.

        That is the mean error of each peel's prediction `horizon` years ahead, over that of repeating the
        last observation that it saw. Errors are of logarithms if the data are lognormal, or as `log` says.
        """
        predicted, quantity = self.predictions(name), self._record.quantity("observation", name)
        if self._options["dim"] not in quantity.dims:
            raise AdmbpyError(f"MASE needs a series, but `{name}` has no dimension {self._options['dim']!r}.")
        if not isinstance(horizon, int | np.integer) or not 1 <= horizon <= len(self):
            raise AdmbpyError(
                f"`horizon` must be a whole number from 1 to the number of peels, not {horizon!r}."
            )
        axis = quantity.dims.index(self._options["dim"])
        order = np.argsort(self._options["axes"][name][1])
        observed = np.moveaxis(self._record.of_base("observation", name).reshape(quantity.shape), axis, 0)[
            order
        ]
        predicted = np.moveaxis(predicted, axis + 1, 1)[:, order]
        if name in self._options["log"] if log is None else log:
            if (observed <= 0).any():
                raise AdmbpyError(f"`{name}` is not always positive, so its errors have no log scale.")
            observed, predicted = np.log(observed), np.log(predicted)
        latest = pd.DataFrame(observed.reshape(len(observed), -1)).ffill().to_numpy().reshape(observed.shape)
        peels = np.flatnonzero(self.converged & (np.arange(len(self)) >= horizon - 1))
        # Each series is predicted from its own last year, if the peels were by series.
        last = last_places(self._record)[peels].reshape(-1, *[1] * (observed.ndim - 1))
        last = last - np.broadcast_to(self._options.get("lags", {}).get(name, 0), observed.shape[1:])
        target = np.maximum(last + horizon, 0)
        later = np.where(last >= 0, np.take_along_axis(observed, target, 0), np.nan)
        naive = np.abs(later - np.take_along_axis(latest, np.maximum(last, 0), 0))
        errors = np.abs(later - np.take_along_axis(predicted[peels], target[:, None], 1)[:, 0])
        counted = ~np.isnan(naive)
        if not counted.any():
            raise AdmbpyError(
                f"`{name}` has no observation in the years that converged peels left out. Peel more."
            )
        if np.isnan(errors[counted]).any():
            raise AdmbpyError(
                f"The peels cannot predict `{name}`: it depends on parameters that only the peeled years "
                "determine, such as their F, or its distribution has no fitted value. Give those parameters "
                "a `process`."
            )
        return _plain(
            relative(np.where(counted, errors, 0).sum(axis=0), np.where(counted, naive, 0).sum(axis=0))
        )

    def summary(self, *names: str) -> pd.DataFrame:  # type: ignore[override]
        """Each peel's relative difference from the base fit, and their mean. By default for every series."""
        kept, axes = self._record.section("value"), self._options["axes"]
        series = [name for name, (_, times) in axes.items() if np.isin(self._times(0), times).all()]
        names = names or tuple(
            q.name for q in kept if not q.shape or (len(q.shape) == 1 and q.name in series)
        )
        columns = {name: self._differences(name, 0) for name in names}
        for name, values in columns.items():
            if values.ndim > 1:
                raise AdmbpyError(f'`{name}` has several values a year. Use `mohns_rho("{name}")`.')
        table = pd.DataFrame(columns, index=self.years).T
        rho = table.loc[:, self.converged].mean(axis=1, skipna=False)
        return table.assign(mohns_rho=rho, failed=self._failed)

    def _times(self, ahead: int) -> np.ndarray:
        if not isinstance(ahead, int | np.integer) or ahead < 0:
            raise AdmbpyError(f"`ahead` must be a whole number of years, 0 or more, not {ahead!r}.")
        clock, places = np.array(self._options["clock"], float), last_places(self._record) + ahead
        return np.where(places < len(clock), clock[np.minimum(places, len(clock) - 1)], np.inf)

    def _cut(self, section: str, name: str, ahead: int) -> np.ndarray:
        values = self._record.shaped(section, name)
        if name not in self._options["axes"]:
            return values
        axis, times = self._options["axes"][name]
        late = np.array(times) > self._times(ahead)[:, None]
        others = [each for each in range(1, values.ndim) if each != axis + 1]
        return np.where(np.expand_dims(late, others), np.nan, values)

    def _differences(self, name: str, ahead: int) -> np.ndarray:
        quantity, values, base = (
            self._record.quantity("value", name),
            self._record.shaped("value", name),
            self.estimate(name),
        )
        if name in self._options["axes"]:
            axis, times = self._options["axes"][name]
            places = pd.Index(times).get_indexer(self._times(ahead))
            if (places < 0).any():
                raise AdmbpyError(f"`{name}` has no value in the year that Mohn's rho needs for every peel.")
            values = np.moveaxis(values, axis + 1, 1)[np.arange(len(self)), places]
            base = np.moveaxis(np.asarray(base), axis, 0)[places]
        elif None in (quantity.dims or (None,) * len(quantity.shape)):
            raise AdmbpyError(
                f"It is not known which {self._options['dim']} each element of `{name}` belongs to. Give it "
                "its dimensions where it is declared or reported, with `ad.Dimension` if it runs past the "
                "data."
            )
        with np.errstate(all="ignore"):
            return (values - base) / np.where(base != 0, base, np.nan)

    def _findings(self) -> list[str]:
        if self.method == MASK and not self.converged.all():
            return [
                "Masked peels still take the later catches and keep the later parameters; try "
                '`method="truncate"`.'
            ]
        return []

    def _shown(self) -> pd.DataFrame:
        table = self.summary()
        return table[[bool(self._record.of_base("se", name).any()) for name in table.index]]


def last_places(record: SweepRecord) -> np.ndarray:
    """The position of each peel's last year among all the years in order."""
    options = record.header["options"]
    return options["clock"].index(options["last"]) - 1 - np.arange(record.count)


def _plain(value: np.ndarray) -> Value:
    return value if value.ndim else float(value)


class _Plan(NamedTuple):
    method: str
    """Which fit gives the estimates."""
    reason: str | None
    """Why masking was ruled out."""
    hindcasts: bool
    """Whether there is a masked fit, for the estimates or only for its predictions."""
    reports: Sequence[str] = ()
    """Those that a masked peel must take from the shortened model."""
    notes: Sequence[str] = ()


def job(base: Base, peels: int, dim: str, method: str, times: Times, by_series: BySeries) -> Job:
    """The arguments are those of `Fit.retrospective`."""
    peels, kept, (origin, engine) = whole_number("peels", peels), base.positions, base.on_engine()
    if by_series is None and getattr(origin.declared.model, "peels_by_series", None) is True:
        by_series = True
    peeler = Peeler(origin, dim, times, by_series)
    if peels >= len(peeler.span):
        raise ModelError(f"The data span {len(peeler.span)} values of {dim!r}, too few for {peels} peels.")
    plan = _plan(peeler, peels, method, list(base.kept))
    notes = [*base.notes, *plan.notes]
    if by_series is None and (early := peeler.ending_early(peels)):
        notes.append(
            f"A series of {ticked(early)} ends before the last {dim}, but the peels cut every series at one {dim}. "
            "If that series always arrives late, they have data that an assessment then would have lacked, which "
            "can change the sign of Mohn's rho. Pass `by_series=True` to take each series' own last years, or "
            "`by_series=False` if it has simply stopped."
        )
    problem, found = origin.declared, statements(origin) if plan.hindcasts else {}
    predicted = [problem.data_quantity(name) for name in peeler.times if name in found]
    both = {"count": [Quantity("masked_differs")]} if plan.hindcasts and plan.method == TRUNCATE else {}
    base_row = base.row(se=base.kept, observation=predicted, **both)
    for quantity in predicted:
        base_row.section("observation", quantity.name)[:] = problem.data[quantity.name].ravel()

    def fill(block: rows.Block, route: Route) -> None:
        for row in range(len(block)):
            years = block.start + row + 1
            if plan.hindcasts:
                masked, predictions = peel_fits.fit_masked(peeler, years)
                for name in predictions.keys() & {quantity.name for quantity in predicted}:
                    block.section("observation", name)[row] = predictions[name].ravel()
            peel = masked if plan.method == MASK else peel_fits.fit_truncated(peeler, years)
            if plan.reports:
                peel_fits.correct_reports(peel, peeler, years, plan.reports)
            if "count" in block:
                block.section("count")[row] = not peel.agrees_with(masked)
            peel.outcome.write_verdict(block, row)
            block.section("value")[row], block.section("se")[row] = peel.values[kept], peel.errors[kept]

    axes = {quantity.name: peeler.axis_of(quantity) for quantity in (*base.kept, *predicted)}
    labels = dict(sorted(zip(peeler.clock.tolist(), peeler.labels.tolist(), strict=True)))
    options = {
        "dim": dim,
        "method": plan.method,
        "reason": plan.reason,
        "last": peeler.span[-1].item(),
        "clock": list(labels),
        "labels": [label if peeler.clock is peeler.labels else str(label) for label in labels.values()],
        "axes": {name: [axis[0], axis[1].tolist()] for name, axis in axes.items() if axis is not None},
        "log": [
            quantity.name for quantity in predicted if found[quantity.name].family.startswith("LogNormal")
        ],
    }
    signature = [float(time.sum()) for time in peeler.times.values()]
    if peeler.by_series:
        series = [q for q in predicted if dim in q.dims]
        lags = {q.name: np.take(peeler.lags[q.name], 0, q.dims.index(dim)).tolist() for q in series}
        options |= {"by_series": True, "lags": lags}
        signature += [float(each.sum()) for each in peeler.lags.values()]
    # A peel may need a trace of its own, so they run in turn.
    return Job(origin, engine, peels, None, base_row, fill, options, notes, signature, serial=True)


def _plan(peeler: Peeler, peels: int, method: str, kept: Sequence[Quantity]) -> _Plan:
    """Masking allows hindcasts and needs no new back end, so it is used wherever it gives the same fit."""
    if method not in ("auto", MASK, TRUNCATE):
        raise AdmbpyError(f'`method` must be "auto", "{MASK}" or "{TRUNCATE}", not {method!r}.')
    if method == TRUNCATE:
        return _truncating(peeler, None)
    reason, must_mask = peel_fits.against_masking(peeler), method == MASK or bool(peeler.given)
    if must_mask and not peeler.times:
        raise ModelError(f'There is nothing to mask: {reason}. Use `method="{TRUNCATE}"`.')
    if reason is not None and not must_mask:
        return _truncating(peeler, reason)
    if not peel_fits.is_finite(masked := peeler.masked(peels)):
        reason = "missing observations make the objective NaN (a closed-form q needs `jnp.nanmean`)"
        if must_mask:
            raise ModelError(f"The last years cannot be masked: {reason}.")
        return _truncating(peeler, reason)
    reports: list[str] = []
    try:
        terms, reports = peel_fits.differences(masked, peeler.truncated(peels))
    except AdmbpyError as error:
        terms, origin = [], peeler.origin
        yearly = any(map(peeler.may_be_yearly, origin.problem.parameters.quantities))
        if yearly or any(q.name in origin.program.reports and peeler.axis_of(q) is None for q in kept):
            reason = reason or (
                f"whatever refers to the last {peeler.dim}, or to all of them, still includes the peeled ones. "
                f"This could not be checked, as the model does not run on shorter data: {str(error).rstrip('.')}"
            )
    if terms:
        reason = (
            reason
            or f"the peeled years would still bear on the estimates, through {ticked(n for _, n in terms)}"
        )
        if not must_mask:
            # Masked deviations shrink to nothing, and take their process's SD with them: that is no hindcast.
            return _Plan(TRUNCATE, reason, hindcasts=all(kind != "process" for kind, _ in terms))
    notes = [f"The peels may differ from fits to shorter data: {reason}."] if reason else []
    return _Plan(MASK, None, True, [q.name for q in kept if q.name in reports], notes)


def _truncating(peeler: Peeler, reason: str | None) -> _Plan:
    why = f" Masking was ruled out because {reason}." if reason else ""
    if peeler.given or not peeler.along:
        raise ModelError(f"Only inputs that have the dimension {peeler.dim!r} can be truncated.{why}")
    try:
        peeler.truncated(1)
    except AdmbpyError as error:
        raise ModelError(
            f"The model does not run on data that end a {peeler.dim} earlier: {error}{why}"
        ) from error
    return _Plan(TRUNCATE, reason, hindcasts=False)
