"""Refits without the last years of data, and what each predicts for the years that it did not see."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import AdmbpyError, ModelError
from admbpy.model.tracing import ModelProgram
from admbpy.search.phases import find_optimum
from admbpy.sweeps import batches, rows
from admbpy.sweeps.dependence import statements
from admbpy.sweeps.job import Base, Job, unconverged_note
from admbpy.sweeps.origin import Origin, whole_number
from admbpy.sweeps.peeling import Peeler, Times, holding, matching
from admbpy.sweeps.refit import Outcome, attempt
from admbpy.sweeps.starts import warm
from admbpy.xla.compiled import compiled

MASK, TRUNCATE = "mask", "truncate"


class Retrospective(Job):
    """Row k is the fit without the last k + 1 years."""

    kind = "retrospective"
    serial = True  # A peel may need a trace of its own.

    def __init__(self, base: Base, peels: int, dim: str, method: str, times: Times) -> None:
        super().__init__(base)
        self.length = whole_number("peels", peels)
        self.peeler = peeler = Peeler(self.origin, dim, times)
        self.cuts = peeler.cuts(peels)
        self.notes += unconverged_note(base)
        self.method, reason = self._choose(method)
        problem, found = self.origin.declared, statements(self.origin) if self.method == MASK else {}
        predicted = [problem.data_quantity(name) for name in peeler.times if name in found]
        self.lay_out(base, se=self.kept, observation=predicted)
        for quantity in predicted:
            self.base_row[self.layout.places["observation"][quantity.name][1]] = problem.data[
                quantity.name
            ].ravel()
        axes = {quantity.name: peeler.axis_of(quantity) for quantity in (*self.kept, *predicted)}
        labels = dict(zip(peeler.clock.tolist(), peeler.labels.tolist(), strict=True))
        self.options |= {
            "dim": dim,
            "method": self.method,
            "reason": reason,
            "last": self.cuts[0],
            "clock": sorted(labels),
            "labels": [
                labels[time] if peeler.clock is peeler.labels else str(labels[time])
                for time in sorted(labels)
            ],
            "axes": {name: [axis[0], axis[1].tolist()] for name, axis in axes.items() if axis is not None},
            "log": [quantity.name for quantity in predicted if found[quantity.name].family == "LogNormal"],
        }
        self.signature += [float(time.sum()) for time in peeler.times.values()]

    def _choose(self, method: str) -> tuple[str, str | None]:
        """Masking compiles nothing new and allows hindcasts, so it is used wherever it gives the same fit."""
        if method not in ("auto", MASK, TRUNCATE):
            raise AdmbpyError(f'`method` must be "auto", "{MASK}" or "{TRUNCATE}", not {method!r}.')
        peeler, reason = self.peeler, None
        if method != TRUNCATE:
            reason = peeler.against_masking()
            if method == MASK or peeler.given:
                if not peeler.times:
                    raise ModelError(f'There is nothing to mask: {reason}. Use `method="{TRUNCATE}"`.')
                if reason is not None:
                    self.notes.append(f"The peels may differ from fits to shorter data: {reason}.")
                method, reason = MASK, None
            if reason is None and not peeler.is_finite_masked(self.cuts[-1]):
                reason = "missing observations make the objective NaN (a closed-form q needs `jnp.nanmean`)"
                if method == MASK:
                    raise ModelError(f"The last years cannot be masked: {reason}.")
            if reason is None:
                return MASK, None
        why = f" Masking was ruled out because {reason}." if reason else ""
        if peeler.given or not peeler.along:
            raise ModelError(f"Only inputs that have the dimension {peeler.dim!r} can be truncated.{why}")
        try:
            peeler.truncated(self.cuts[1]).stage  # noqa: B018 (traces it)
        except AdmbpyError as error:
            raise ModelError(
                f"The model does not run on data that end a {peeler.dim} earlier: {error}{why}"
            ) from error
        return TRUNCATE, reason

    def run(self, start: int, stop: int, devices: batches.Devices) -> np.ndarray:
        block = self.layout.blank(start, stop)
        for cut, row in zip(self.cuts[start + 1 :], block, strict=False):
            if self.method == MASK:
                self._masked(cut, row)
            else:
                self._truncated(cut, row)
        return block

    def _masked(self, cut: Any, row: np.ndarray) -> None:
        peel = self.peeler.masked(cut)
        idle = self.peeler.idle(peel)
        settings = holding(peel, idle)
        outcome = attempt(
            lambda: find_optimum(peel.problem, settings),
            lambda: find_optimum(peel.problem, warm(peel, settings)),
        )
        self.record(row, outcome)
        if outcome.optimum is None or outcome.results is None:
            return
        x, _, _, u = outcome.optimum.point
        (predictions, reports), spans = self._predict(peel, x, u), self.layout.spans
        if idle.any():
            # These stand at the base fit's estimates, which have seen the future: blank all that they move.
            moved = np.where(idle, x * (1 - 1e-3) + 1e-6, x)
            others, other_reports = self._predict(peel, moved, u)
            predictions = {
                name: np.where(value == others[name], value, np.nan) for name, value in predictions.items()
            }
            unknown = (peel.elements(x, u, reports) != peel.elements(moved, u, other_reports))[self.positions]
            row[spans["value"]][unknown] = row[spans["se"]][unknown] = np.nan
        for name, (_, span) in self.layout.places["observation"].items():
            row[span] = predictions[name].ravel() if name in predictions else np.nan

    def _predict(
        self, peel: Origin, x: np.ndarray, u: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        data = {name: peel.declared.data[name] for name in peel.program.observed}
        return _predictions(peel.program, peel.stage.inputs, data, x, u)

    def _truncated(self, cut: Any, row: np.ndarray) -> None:
        def search() -> Any:
            peel = self.peeler.truncated(cut)
            return find_optimum(peel.problem, peel.settings)

        outcome: Outcome = attempt(search)
        row[rows.FACTS], results = outcome.facts, outcome.results
        for whole in self.kept if results is not None else ():
            assert results is not None
            short = results.quantities.get(whole.name)
            places = None if short is None else matching(short, whole)
            for section, values in (("value", results.estimates), ("se", results.errors)):
                if short is not None and places is not None:
                    target = row[self.layout.places[section][whole.name][1]].reshape(whole.shape)
                    target[places[1]] = results.quantities.take(whole.name, values)[places[0]]


@compiled
def _predictions(
    program: ModelProgram, inputs: Any, data: Mapping[str, jax.Array], x: jax.Array, u: jax.Array
) -> tuple[dict[str, jax.Array], jax.Array]:
    laws, predictions = program.run(x, u, inputs).distributions, {}
    for name, values in data.items():
        try:
            predictions[name] = jnp.asarray(laws[name].predicted(values), float)
        except ModelError:
            continue  # A user's distribution need not have fitted values; only MASE needs them.
    return predictions, program.bind(inputs).reports(x, u)
