"""Simulation studies: data from known values, refitted, with intervals and a bootstrap in each replicate."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from admbpy.core.errors import DataError
from admbpy.core.quantities import Quantity
from admbpy.sweeps import batches, rows, statistics
from admbpy.sweeps.bootstrap import Resampling, Truth
from admbpy.sweeps.dependence import has_gaps
from admbpy.sweeps.job import Base, streams
from admbpy.sweeps.origin import Origin, ticked, whole_number
from admbpy.sweeps.refit import Refitter
from admbpy.sweeps.resampler import Resample, Resampler
from admbpy.sweeps.sampler import Redraw

NESTED = ("bootstrap_mean", "bootstrap_sd", "bootstrap_lower", "bootstrap_upper")
"""Sections, in the order of `statistics.Spread`."""


class Study(Resampling):
    kind = "study"

    def __init__(
        self,
        base: Base,
        seed: int,
        truth: Truth,
        simulate: Resample,
        redraw: Redraw,
        *,
        coverage: bool,
        level: float,
        bootstrap: int,
        resample: Resample,
    ) -> None:
        super().__init__(base, seed, truth, simulate, redraw)
        statistics.tails(level)
        self.level, self.bootstrap = level, whole_number("bootstrap", bootstrap, 0)
        self.coverage = coverage and self.origin.settings.hessian != "none"
        self.same_model = not isinstance(truth, Origin)
        true = self.resampler.origin
        self.dtypes = self._shared_data(true)
        known = {quantity.name: quantity for quantity in true.quantities}
        self.compared = tuple(q for q in self.kept if q.name in known and _alike(q, known[q.name]))
        self.true_positions = true.positions(self.compared)
        self.refitter = Refitter(self.origin, base.optimum, base.converged, self.dtypes)
        self.notes += self.refitter.notes
        self.serial = bool(self.refitter.baked)
        self.vectorised = self.refitter.quick and not self.coverage and not self.bootstrap
        self.options |= {"level": level, "coverage": self.coverage, "bootstrap": self.bootstrap}

        sections = {"truth": self.compared}
        if self.coverage:
            sections |= dict.fromkeys(("se", "lower", "upper"), self.kept)
        if self.bootstrap:
            origin, inner_redraw = self.refitter.origin, redraw if self.same_model else None
            self.inner = Resampler(origin, base.results.estimates, resample, inner_redraw, seed)
            self.inner_dtypes = self.dtypes | self.inner.dtypes
            self.inner_refitter = Refitter(origin, base.optimum, base.converged, self.inner_dtypes)
            self.options["nested"] = self.inner.description
            self.signature += self.inner.probe
            self.notes += [note for note in self.inner.notes if note not in self.notes]
            sections |= {**dict.fromkeys(NESTED, self.kept), "count": (Quantity("bootstrap_failed"),)}
        self.lay_out(base, **sections)

    def _shared_data(self, true: Origin) -> dict[str, np.dtype]:
        """The type of each simulated input that the fitted model has."""
        problem, drawn = self.origin.declared, self.resampler.dtypes
        lacking = [
            name for name in self.origin.program.observed if name not in true.program.observed + tuple(drawn)
        ]
        names = [name for name in drawn if isinstance(problem.data.get(name), np.ndarray)]
        if lacking or not names:
            raise DataError(
                f"{true.problem.name} simulates {ticked(drawn)}, but {problem.name} is fitted to "
                f"{ticked(lacking) or 'other data'}. The two models must give the data the same names."
            )
        for name in names:
            ours, theirs = problem.data_quantity(name), true.declared.data_quantity(name)
            if not _alike(ours, theirs):
                raise DataError(
                    f"`{name}` has shape {theirs.shape} in the true model and {ours.shape} in the fitted "
                    "one. They must agree in shape and in labels."
                )
        return {name: np.result_type(drawn[name], problem.data[name].dtype) for name in names}

    def data_of(self, drawn: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """What the fitted model lacks stays missing, which lets a study compare survey designs."""
        data = {name: drawn[name].astype(dtype, copy=False) for name, dtype in self.dtypes.items()}
        for name, own in self.origin.declared.data.items():
            if not self.same_model and name in data and has_gaps(own):
                data[name] = np.where(np.isnan(own), np.nan, data[name])
        return data

    def prepare(self) -> None:
        super().prepare()
        if not self.coverage:
            self.refitter.prepare()
        if self.bootstrap:
            self.inner.prepare()
            self.inner_refitter.prepare()

    def run(self, start: int, stop: int, devices: batches.Devices) -> np.ndarray:
        block, spans, origin = self.layout.blank(start, stop), self.layout.spans, self.origin
        drawn = self.resampler.draw(streams(start, stop), devices)
        data, true = self.data_of(drawn.data), self.resampler.origin
        block[:, spans["truth"]] = true.elements(drawn.x, drawn.u, drawn.reports)[:, self.true_positions]
        x, u = (
            (drawn.x, drawn.u)
            if self.same_model
            else (np.tile(v, (len(block), 1)) for v in (origin.x, origin.u))
        )
        u = np.where(origin.integrated, u, origin.u)
        if self.coverage:
            elements = self._with_intervals(block, data, self.refitter.inside(x), u, drawn.valid)
        else:
            block[:, rows.FACTS], elements = self.refitter.many(data, x, u, drawn.valid, devices)
            block[:, spans["value"]] = elements[:, self.positions]
        if self.bootstrap:
            for i in np.flatnonzero(rows.is_converged(block[:, rows.STATUS])):
                self._nest(
                    block[i], {name: value[i, ...] for name, value in data.items()}, elements[i], devices
                )
        return block

    def _with_intervals(
        self,
        block: np.ndarray,
        data: Mapping[str, np.ndarray],
        x: np.ndarray,
        u: np.ndarray,
        valid: np.ndarray,
    ) -> np.ndarray:
        elements = np.full((len(block), sum(quantity.size for quantity in self.origin.quantities)), np.nan)
        block[:, rows.STATUS] = rows.INVALID
        for i in np.flatnonzero(valid):
            outcome = self.refitter.one({name: value[i] for name, value in data.items()}, x[i], u[i])
            self.record(block[i], outcome)
            if outcome.results is not None:
                elements[i] = outcome.results.estimates
                ends = [
                    outcome.results.intervals(outcome.results.quantities.span(q.name), self.level)
                    for q in self.kept
                ]
                for section, parts in zip(("lower", "upper"), zip(*ends, strict=True), strict=True):
                    block[i, self.layout.spans[section]] = np.concatenate(parts)
        return elements

    def _nest(
        self, row: np.ndarray, data: Mapping[str, np.ndarray], elements: np.ndarray, devices: batches.Devices
    ) -> None:
        """Bootstrap one replicate's fit, and keep the summary."""
        x, u = self.origin.vectors(elements)
        outer, count = replace(self.inner.origin.with_data(data), x=x, u=u), self.bootstrap
        numbers = np.column_stack([np.full(count, int(row[rows.REPLICATE])), np.arange(1, count + 1)])
        drawn = self.inner.draw(numbers, devices, (outer, elements))
        whole = {
            name: np.broadcast_to(value, (count, *value.shape)) for name, value in data.items()
        } | drawn.data
        whole = {name: whole[name].astype(dtype, copy=False) for name, dtype in self.inner_dtypes.items()}
        refits = self.inner_refitter.many(whole, drawn.x, drawn.u, drawn.valid, devices)
        used = np.ix_(rows.is_converged(refits.facts[:, 0]), self.positions)
        truth = outer.elements(drawn.x, drawn.u, drawn.reports)[used] if self.inner.processes else None
        spread = statistics.bootstrap_spread(
            elements[self.positions], refits.elements[used], truth, self.level
        )
        for section, values in zip(NESTED, spread, strict=True):
            row[self.layout.spans[section]] = values
        row[self.layout.spans["count"]] = count - len(used[0])


def _alike(a: Quantity, b: Quantity) -> bool:
    """In shape, and in labels where both have them."""
    pairs = zip(a.labels, b.labels, strict=False)
    return a.shape == b.shape and all(p is None or q is None or np.array_equal(p, q) for p, q in pairs)
