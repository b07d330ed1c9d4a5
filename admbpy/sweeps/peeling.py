"""Two ways to take the last years from a model's data: mask the observations, or shorten every input."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.elements import by_element
from admbpy.core.errors import DataError, ModelError, suggest
from admbpy.core.quantities import Quantity
from admbpy.model.bound import bound_of
from admbpy.model.model_problem import problem_of
from admbpy.search.phases import Settings, surface_for
from admbpy.sweeps.dependence import terms_reading
from admbpy.sweeps.origin import Origin, ticked

Times = Mapping[str, Any] | None


class Peeler:
    """Time is the labels of `dim` if they are numbers, and else their positions."""

    def __init__(self, origin: Origin, dim: str, times: Times) -> None:
        self.origin, self.dim = origin, dim
        problem, observed = origin.declared, origin.program.observed
        dims = bound_of(problem.model).data.lengths
        if dim not in dims:
            raise ModelError(
                f"The model has no dimension {dim!r} to peel.{suggest(dim, dims)} Name one with `dim=`."
            )
        self.labels = problem.model.labels(dim)
        self.clock = self.labels if self.labels.dtype.kind in "if" else np.arange(len(self.labels))
        arrays = [name for name, value in problem.data.items() if isinstance(value, np.ndarray)]
        self.along = [name for name in arrays if dim in problem.data_quantity(name).dims]
        """Every input that has the dim."""
        self.given = dict(times or {})
        self.times = {name: self._along_dim(name) for name in observed if name in self.along}
        """Of each observation that can be peeled, in the shape of its data."""
        for name, time in self.given.items():
            if name not in arrays:
                raise DataError(
                    f"`times` names `{name}`, which is not among the data.{suggest(name, arrays)}"
                )
            self.times.pop(name, None)
            if time is not None:
                self.times[name] = self._broadcast(name, time)
        unplaced = [
            n for n in observed if n not in self.times and n not in self.given and problem.data[n].ndim
        ]
        if unplaced:
            raise ModelError(
                f"The observations {ticked(unplaced)} have no dimension {dim!r}, so it is not known which to "
                f'peel. Give the time of each, as `times={{"{unplaced[0]}": name_or_array}}`, or None to '
                "keep them all."
            )

    def _along_dim(self, name: str) -> np.ndarray:
        quantity = self.origin.declared.data_quantity(name)
        index = np.indices(quantity.shape, sparse=True)[quantity.dims.index(self.dim)]
        return np.broadcast_to(self.clock[index], quantity.shape)

    def _broadcast(self, name: str, time: Any) -> np.ndarray:
        data = self.origin.declared.data
        array, shape = np.asarray(data.get(time) if isinstance(time, str) else time), data[name].shape
        if array.dtype.kind not in "if" or not array.ndim or array.shape != shape[: array.ndim]:
            raise DataError(
                f"The times of `{name}` must be numbers, or name an input, with the shape {shape} or "
                f"{shape[:1]}."
            )
        if not np.isin(array, self.clock).all():
            raise DataError(
                f"The times of `{name}` include {array[~np.isin(array, self.clock)][0]}, which is not a "
                f"{self.dim}: those run from {self.clock.min()} to {self.clock.max()}."
            )
        return np.broadcast_to(array.reshape(array.shape + (1,) * (len(shape) - array.ndim)), shape)

    def cuts(self, peels: int) -> list[Any]:
        """The last time of the base fit and then of each peel. Years after the last observed do not count."""
        data = self.origin.declared.data
        seen = [time[~np.isnan(data[name])] for name, time in self.times.items()]
        clock = np.unique(self.clock)
        if seen and not self.raw_terms():
            seen_times = np.concatenate(seen)
            clock = clock[
                (clock >= seen_times.min(initial=clock[-1])) & (clock <= seen_times.max(initial=clock[0]))
            ]
        if peels >= len(clock):
            raise ModelError(f"The data span {len(clock)} values of {self.dim!r}, too few for {peels} peels.")
        return clock[::-1][: peels + 1].tolist()

    def raw_terms(self) -> list[str]:
        """The `add_nll` terms that read data of the peeled years, which may or may not be observations."""
        reading = terms_reading(self.origin.program, [*self.along, *self.times])
        return [name for kind, name in reading if kind == "add_nll"]

    def against_masking(self) -> str | None:
        """Why masked data may not give the fit that shorter data would, if there is a reason."""
        origin, stage = self.origin, self.origin.stage
        if raw := self.raw_terms():
            return f"the `add_nll` terms {ticked(raw)} may hold observations that masking would not remove"
        if not self.times:
            return f"no observations have the dimension {self.dim!r}"
        parameters = origin.problem.parameters
        for name, block in parameters.blocks.items():
            # Deviations are often declared by their length alone, so unnamed axes are suspect too.
            unnamed = block.quantity.shape and not any(block.quantity.dims)
            if not origin.free[parameters.spans[name]].any() or not (unnamed or self.axis_of(block.quantity)):
                continue
            if block.sum_to_zero:
                return f"`{name}` sums to zero over years that include the peeled ones"
            if name in origin.program.processes:
                others = origin.free.copy()
                others[parameters.spans[name]] = False
                moved = np.where(others, origin.x * (1 - 1e-3) + 1e-6, origin.x)
                before, after = (
                    origin.problem.outputs(stage, x, origin.u).components for x in (origin.x, moved)
                )
                if (before != after)[stage.components.index(name)]:
                    return f"the peeled years of `{name}` would still inform the parameters of its process"
        return None

    def is_finite_masked(self, cut: Any) -> bool:
        masked = self.masked(cut)
        surface = surface_for(masked.problem, masked.stage, masked.free, masked.integrated, masked.settings)
        return (
            surface.at(masked.x, masked.u).finite and not surface.backend.outputs(masked.x, masked.u).faulty
        )

    def masked(self, cut: Any) -> Origin:
        data = self.origin.declared.data
        return self.origin.with_data(
            {n: np.where(time > cut, np.nan, data[n]) for n, time in self.times.items()}
        )

    def idle(self, masked: Origin) -> np.ndarray:
        """The parameters on which only the masked observations had any bearing, such as the last years' F."""
        surface = surface_for(masked.problem, masked.stage, masked.free, masked.integrated, masked.settings)
        point = surface.at(masked.x, masked.u)
        size = np.maximum(surface.size(masked.x), 1e-3)
        suspects = masked.free & (np.abs(point.gradient) * size < 1e-7)
        if not suspects.any():
            return suspects
        curvature = np.abs(np.diagonal(surface.holding(~suspects).curvature(point).hessian))
        return suspects & (curvature * size**2 < 1e-9)

    def truncated(self, cut: Any) -> Origin:
        """The model of shorter data, at its own starting values."""
        problem, kept = self.origin.declared, self.clock <= cut
        data = {}
        for name in self.along:
            quantity, value = problem.data_quantity(name), problem.data[name]
            index = [
                kept if dim == self.dim else np.ones(n, bool)
                for dim, n in zip(quantity.dims, value.shape, strict=True)
            ]
            data[name] = value[np.ix_(*index)]
            if value.ndim <= 2 and any(labels is not None for labels in quantity.labels):
                axes = [quantity.axis_labels(axis)[chosen] for axis, chosen in enumerate(index)]
                data[name] = (pd.Series if value.ndim == 1 else pd.DataFrame)(data[name], *axes)
        shorter = problem_of(problem.model.replace(**data), problem.reml)
        blocks = bound_of(problem.model).blocks, bound_of(shorter.model).blocks
        settings = self.origin.settings
        start, fixed = (_shortened(given, *blocks) for given in (settings.start, settings.fixed))
        x, u = shorter.parameters.start, shorter.random.start
        settings = replace(settings, start=start, fixed=fixed)
        return replace(self.origin, problem=shorter, settings=settings, x=x, u=u)

    def axis_of(self, quantity: Quantity) -> tuple[int, np.ndarray] | None:
        """The axis that runs through time and the time at each of its places, if there is such an axis."""
        for axis, dim in enumerate(quantity.dims):
            if dim == self.dim:
                return axis, self.clock
        numbered = (
            self.dim in bound_of(self.origin.declared.model).data.labelled and self.clock is self.labels
        )
        for axis, labels in enumerate(quantity.labels if numbered else ()):
            # Such as a dimension of its own for the years and one more.
            if (
                labels is not None
                and labels.dtype.kind in "if"
                and np.isin(np.sort(self.clock)[-3:-1], labels).all()
            ):
                return axis, labels
        for axis, labels in enumerate(quantity.labels):
            if labels is not None and np.array_equal(labels[:-1], self.clock):
                return axis, labels
        if not any(quantity.dims) and len(self.clock) in quantity.shape:
            return quantity.shape.index(len(self.clock)), self.clock
        return None


def holding(origin: Origin, held: np.ndarray) -> Settings:
    """The fit's settings, with these parameters fixed where they are as well."""
    parameters, fixed = origin.problem.parameters, dict(origin.settings.fixed)
    for name, values in parameters.unpack(np.where(held | ~origin.free, origin.x, np.nan)).items():
        if held[parameters.spans[name]].any():
            fixed[name] = values
    return replace(origin.settings, fixed=fixed)


def matching(short: Quantity, whole: Quantity) -> tuple[Any, Any] | None:
    """Indexes of the elements that a shortened quantity and the whole one share, in each."""
    if len(short.shape) != len(whole.shape):
        return None
    pairs = []
    for axis in range(len(whole.shape)):
        ours, theirs = short.axis_labels(axis), pd.Index(whole.axis_labels(axis))
        labelled = all(q.labels and q.labels[axis] is not None for q in (short, whole)) and theirs.is_unique
        places = (
            theirs.get_indexer(ours)
            if labelled
            else np.where(np.arange(len(ours)) < len(theirs), np.arange(len(ours)), -1)
        )
        pairs.append((np.flatnonzero(places >= 0), places[places >= 0]))
    return np.ix_(*(pair[0] for pair in pairs)), np.ix_(*(pair[1] for pair in pairs))


def _shortened(
    given: Mapping[str, Any], whole: Mapping[str, Any], short: Mapping[str, Any]
) -> dict[str, Any]:
    result = {}
    for name, value in given.items():
        old, new = whole[name].quantity, short[name].quantity
        values, places = np.full(new.shape, np.nan), matching(new, old)
        assert places is not None
        values[places[0]] = by_element(old, value, "value").reshape(old.shape)[places[1]]
        if not np.isnan(values).all():
            result[name] = (
                values - values.mean(axis=-1, keepdims=True)
                if short[name].sum_to_zero and old.shape != new.shape
                else values
            )
    return result
