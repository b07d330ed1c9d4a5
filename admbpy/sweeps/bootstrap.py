"""Simulation, and the bootstrap."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.model.base import Template
from admbpy.sweeps import batches, rows
from admbpy.sweeps.job import Base, Job, streams, unconverged_note
from admbpy.sweeps.origin import Origin
from admbpy.sweeps.refit import Refitter
from admbpy.sweeps.resampler import Resample, Resampler
from admbpy.sweeps.sampler import Redraw

Truth = Mapping[str, Any] | Origin | None


def resampler_at(
    base: Base, origin: Origin, truth: Truth, resample: Resample, redraw: Redraw, seed: int
) -> Resampler:
    """Data from the base fit, from its model at other values, or from another model."""
    if truth is None:
        return Resampler(origin, base.results.estimates, resample, redraw, seed)
    if not isinstance(truth, Origin | Mapping):
        raise AdmbpyError(f"`truth` must be values by name, a fit or a model, not {truth!r:.60}.")
    true = truth if isinstance(truth, Origin) else origin.with_values(truth, "truth")
    reports = true.problem.outputs(true.stage, true.x, true.u).reports
    resampler = Resampler(true, true.elements(true.x, true.u, reports), resample, redraw, seed)
    if isinstance(truth, Mapping) and truth and not resampler.processes:
        resampler.notes += resampler.anchor_notes("other true values")
    return resampler


class Resampling(Job):
    """A sweep over new data."""

    def __init__(self, base: Base, seed: int, truth: Truth, resample: Resample, redraw: Redraw) -> None:
        super().__init__(base, seed)
        self.resampler = resampler = resampler_at(base, self.origin, truth, resample, redraw, seed)
        self.options |= resampler.description
        self.signature += [*resampler.origin.x.tolist(), *resampler.origin.u.tolist(), *resampler.probe]
        self.notes += resampler.notes
        if truth is not None:
            self.options["truth"] = resampler.origin.identity()

    def prepare(self) -> None:
        self.resampler.prepare()

    def data_of(self, drawn: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """What is fitted, given what was drawn."""
        return dict(drawn)

    def model_of(self, replicate: int) -> Template:
        """The model with the data of one replicate."""
        drawn = self.resampler.draw(streams(replicate, replicate + 1), None)
        if not drawn.valid[0]:
            raise AdmbpyError(
                f"Replicate {replicate} has no valid data: a draw was not finite, or the resampler failed."
            )
        return self.fitted_model.replace(
            **{name: value[0] for name, value in self.data_of(drawn.data).items()}
        )

    @property
    def fitted_model(self) -> Template:
        return self.origin.declared.model


class Simulation(Resampling):
    """Its values are the true ones."""

    kind = "simulation"
    vectorised = True

    def __init__(self, base: Base, seed: int, truth: Truth, resample: Resample, redraw: Redraw) -> None:
        super().__init__(base, seed, truth, resample, redraw)
        problem, dtypes = self.origin.declared, self.resampler.dtypes
        self.lay_out(base, data=[problem.data_quantity(name) for name in dtypes])
        self.base_row[self.layout.spans["data"]] = np.concatenate(
            [problem.data[name].ravel() for name in dtypes]
        )
        self.options["types"] = {name: dtype.name for name, dtype in dtypes.items()}
        self.changed = {n: self.resampler.origin.declared.data[n] for n in truth or () if n in problem.data}  # type: ignore[union-attr]

    @property
    def fitted_model(self) -> Template:
        return super().fitted_model.replace(**self.changed)

    def run(self, start: int, stop: int, devices: batches.Devices) -> np.ndarray:
        block, drawn = self.layout.blank(start, stop), self.resampler.draw(streams(start, stop), devices)
        block[:, rows.STATUS] = np.where(drawn.valid, rows.CONVERGED, rows.INVALID)
        block[:, self.layout.spans["value"]] = self.origin.elements(drawn.x, drawn.u, drawn.reports)[
            :, self.positions
        ]
        for name, (_, span) in self.layout.places["data"].items():
            block[:, span] = np.where(drawn.valid[:, None], drawn.data[name].reshape(len(block), -1), np.nan)
        return block


class Bootstrap(Resampling):
    kind = "bootstrap"

    def __init__(self, base: Base, seed: int, resample: Resample, redraw: Redraw) -> None:
        super().__init__(base, seed, None, resample, redraw)
        self.refitter = Refitter(self.origin, base.optimum, base.converged, self.resampler.dtypes)
        self.notes += unconverged_note(base) + self.refitter.notes
        self.serial, self.vectorised = bool(self.refitter.baked), self.refitter.quick
        self.lay_out(base, **({"truth": self.kept} if self.resampler.processes else {}))

    def prepare(self) -> None:
        super().prepare()
        self.refitter.prepare()

    def run(self, start: int, stop: int, devices: batches.Devices) -> np.ndarray:
        block, drawn = self.layout.blank(start, stop), self.resampler.draw(streams(start, stop), devices)
        refits, spans = (
            self.refitter.many(drawn.data, drawn.x, drawn.u, drawn.valid, devices),
            self.layout.spans,
        )
        block[:, rows.FACTS], block[:, spans["value"]] = refits.facts, refits.elements[:, self.positions]
        if "truth" in spans:
            block[:, spans["truth"]] = self.origin.elements(drawn.x, drawn.u, drawn.reports)[
                :, self.positions
            ]
        return block
