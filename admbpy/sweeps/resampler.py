"""A user's choice of how to make new data: by the model's distributions, by residuals, or by a function."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from admbpy.core.errors import AdmbpyError, DataError, ModelError, suggest
from admbpy.core.quantities import spans
from admbpy.model.bound import bound_of
from admbpy.model.data import DataView
from admbpy.sweeps.dependence import terms_reading
from admbpy.sweeps.engines import Chosen, Route, route_for
from admbpy.sweeps.origin import Origin, ticked
from admbpy.sweeps.sampler import PARAMETRIC, RESIDUAL, Drawn, Redraw, Sampler, processes_to_redraw

Custom = Callable[[np.random.Generator, Any], Any]
Resample = str | Custom | Mapping[str, str | Custom]
Truth = Mapping[str, Any] | Origin | None

UNCHANGED = "unchanged"
_FEW_PARAMETERS = 20
"""A model of counts with no more has so few data that empty classes can confound its parameters."""


class Resampler:
    """Replicate data for `origin`, whose quantities have the values in `elements`."""

    def __init__(
        self, origin: Origin, elements: np.ndarray, resample: Resample, redraw: Redraw, seed: int
    ) -> None:
        self.origin, self.elements, self.seed = origin, elements, seed
        self.methods, self.custom = _choices(origin, resample)
        self.processes = processes_to_redraw(origin, redraw if self.methods or redraw else False)
        if self.processes and not self.methods:
            raise ModelError("`redraw` has no effect on data that a function makes. Leave it out.")
        self.sampler = Sampler(origin, self.methods, self.processes) if self.methods else None
        self.dtypes = dict(self.sampler.dtypes) if self.sampler else {}
        """Of each input that varies."""
        self.truth: dict[str, Any] | None = None
        """The identity of the true model, if that is not the fit itself."""
        self.probe: list[float] = []
        """What the functions return for replicate 0, in brief, so that a stored sweep knows them again."""
        if self.custom is not None:
            self._try_custom()
        self.notes = self._notes(isinstance(resample, str))

    @property
    def options(self) -> dict[str, object]:
        """For a stored sweep: the method for each input that varies, the redrawn processes, and any other truth."""
        methods = {name: self.methods.get(name, "function") for name in self.dtypes}
        return {"resample": methods, "redraw": list(self.processes)} | (
            {"truth": self.truth} if self.truth else {}
        )

    @property
    def signature(self) -> list[float]:
        """The numbers that the new data depend on."""
        return [*self.origin.x.tolist(), *self.origin.u.tolist(), *self.probe]

    @property
    def regular(self) -> bool:
        """Whether only the observations' errors change, so that new data inform the parameters as the old did."""
        if self.sampler is None or self.custom is not None:
            return False
        found, varying = self.sampler.statements, self.methods.keys() - set(self.sampler.anchored)
        if any(statement.parents & varying for statement in found.values()):
            return False
        return self.origin.free.sum() > _FEW_PARAMETERS or not any(found[n].discrete for n in self.methods)

    def prepare(self, route: Route) -> None:
        if self.sampler is not None:
            self.sampler.prepare(route)

    def draw(self, streams: np.ndarray, route: Route, at: tuple[Origin, np.ndarray] | None = None) -> Drawn:
        """`at` is another fit of the same model, with its elements: an outer replicate."""
        origin, elements = at or (self.origin, self.elements)
        if self.sampler is None:
            reports = elements[len(elements) - sum(report.size for report in self.origin.stage.reports) :]
            x, u, reports = (
                np.broadcast_to(v, (len(streams), len(v))) for v in (origin.x, origin.u, reports)
            )
            drawn = Drawn({}, x, u, reports, {})
        else:
            sampler = self.sampler
            if at is not None and origin.program.key != self.origin.program.key:
                sampler = Sampler(origin, self.methods, self.processes)
            drawn = sampler.draw(self.seed, streams, route, origin if at else None)
        if self.custom is None:
            return drawn
        given, invalid = _given(origin, elements), dict(drawn.invalid)
        data = {
            name: np.repeat(origin.declared.data[name][None], len(streams), 0).astype(dtype)
            for name, dtype in self.dtypes.items()
            if name not in self.methods
        }
        for row, stream in enumerate(streams.tolist()):
            try:
                for name, value in self._call(given, stream).items():
                    np.copyto(data[name][row, ...], value, casting="same_kind")
            except Exception as error:
                invalid[row] = f"The resampler raised {type(error).__name__}: {error}"
        return drawn._replace(data={**drawn.data, **data}, invalid=invalid)

    def data_of(self, replicate: int, engine: Chosen) -> dict[str, np.ndarray]:
        """The data of one replicate, drawn again."""
        drawn = self.draw(streams(replicate, replicate + 1), route_for(engine))
        if drawn.invalid:
            raise AdmbpyError(f"Replicate {replicate} has no valid data. {drawn.invalid[0]}")
        return {name: values[0] for name, values in drawn.data.items()}

    def _call(self, given: DataView, stream: list[int]) -> dict[str, np.ndarray]:
        assert self.custom is not None
        made = self.custom(np.random.default_rng([*stream, self.seed]), given)
        if not isinstance(made, Mapping) or not made:
            raise ModelError(
                'A resampler returns the new data by name, as in `{"catch": values}`, '
                f"but this one returned {made!r:.60}."
            )
        data, arrays = self.origin.declared.data, {name: np.asarray(value) for name, value in made.items()}
        for name, array in arrays.items():
            if not isinstance(data.get(name), np.ndarray):
                raise DataError(
                    f"The resampler returns `{name}`, which is not among the data.{suggest(name, data)}"
                )
            if array.shape != data[name].shape or array.dtype.kind not in "bif":
                raise DataError(
                    f"The resampler returns `{name}` with shape {array.shape} and type {array.dtype}, but it "
                    f"must be numbers of shape {data[name].shape}, as in the fit."
                )
        return arrays

    def _try_custom(self) -> None:
        """A mistake in the function stops the sweep here, rather than failing every replicate."""
        made, data = self._call(_given(self.origin, self.elements), [0, 0]), self.origin.declared.data
        if not terms_reading(self.origin.program, made):
            raise ModelError(
                f"The resampler changes {ticked(made)}, on which the likelihood does not depend."
            )
        for name, array in made.items():
            self.dtypes[name] = np.result_type(array.dtype, data[name].dtype)
            self.probe.append(float(np.nansum(array.ravel() * np.sqrt(np.arange(1, array.size + 1)))))

    def _notes(self, blanket: bool) -> list[str]:
        notes = []
        raw = [name for kind, name in dict.fromkeys(self.origin.program.terms) if kind == "add_nll"]
        if raw and blanket:
            notes.append(
                f"Data that enter only through `add_nll` ({ticked(raw)}) are the same in every replicate. If "
                "those terms hold observations, resample them with a function; if not, name the data sets "
                "in a dict."
            )
        shrunk = [name for name, method in self.methods.items() if method == RESIDUAL]
        if shrunk and self.origin.integrated.any():
            notes.append(
                f"The random effects have absorbed part of the errors of {ticked(shrunk)}, so resampled "
                "residuals are too small and intervals too narrow. The parametric bootstrap has no such "
                "fault."
            )
        if self.sampler is not None:
            drawn = [self.sampler.statements[name] for name in (*self.methods, *self.processes)]
            if held := [n for n in self.sampler.anchored if any(n in each.direct_parents for each in drawn)]:
                notes.append(
                    f"The distribution of {ticked(held)} is computed from single values of those data, in a way "
                    "that cannot be simulated step by step. It is held at the original data, so if these enter "
                    "by a lag the replicates are wrong. Use `jax.numpy` on them, estimate any closed-form mean "
                    "or sigma as a parameter, or resample with a function."
                )
        if self.processes:
            notes += self.anchor_notes("redrawn processes")
        return notes

    def anchor_notes(self, change: str) -> list[str]:
        """A closed-form q is harmless: it only keeps the new data at the level of the old."""
        sampler = self.sampler
        names = [name for name in sampler.anchored if sampler.statements[name].own_spread] if sampler else []
        if not names:
            return []
        return [
            f"The spread of {ticked(names)} is computed from those data, as a closed-form sigma is. With "
            f"{change} it measures the original data against the new trajectory, and is too large. "
            "Estimate it as a parameter."
        ]


def streams(start: int, stop: int) -> np.ndarray:
    """The random streams of these replicates; see `Sampler.draw`."""
    return np.column_stack([np.arange(start, stop), np.zeros(stop - start, int)])


def resampler_at(
    origin: Origin, estimates: np.ndarray, truth: Truth, resample: Resample, redraw: Redraw, seed: int
) -> Resampler:
    """Data from a fit with these `estimates`, from its model at other values, or from another model."""
    if truth is None:
        return Resampler(origin, estimates, resample, redraw, seed)
    if not isinstance(truth, Origin | Mapping):
        raise AdmbpyError(f"`truth` must be values by name, a fit or a model, not {truth!r:.60}.")
    true = truth if isinstance(truth, Origin) else origin.with_values(truth, "truth")
    resampler = Resampler(true, true.evaluate()[0], resample, redraw, seed)
    resampler.truth = true.identity()
    if isinstance(truth, Mapping) and truth and not resampler.processes:
        resampler.notes += resampler.anchor_notes("other true values")
    return resampler


def _choices(origin: Origin, resample: Resample) -> tuple[dict[str, str], Custom | None]:
    """The method for each data set that the model draws, and one function for all the others."""
    observed, data = origin.program.observed, origin.declared.data
    if callable(resample):
        return {}, resample
    if not isinstance(resample, Mapping):
        _check_method(resample)
        resample = dict.fromkeys(observed, resample)
    for name, method in resample.items():
        if name not in data:
            raise ModelError(f"`resample` names `{name}`, which is not among the data.{suggest(name, data)}")
        if not callable(method):
            _check_method(method)
            if name not in observed and method != UNCHANGED:
                raise ModelError(
                    f"`{name}` has no `self.observe` statement, so only a function can resample it."
                )
    chosen = {**dict.fromkeys(observed, PARAMETRIC), **resample}
    methods = {name: m for name, m in chosen.items() if isinstance(m, str) and m != UNCHANGED}
    functions = {name: method for name, method in chosen.items() if callable(method)}
    if not methods and not functions:
        raise ModelError(
            "There is nothing to resample: only data in a `self.observe` statement have a distribution. For "
            "a model written with `add_nll`, pass a function `(rng, data)` that returns the new data by name."
        )
    return methods, functools.partial(_each, functions) if functions else None


def _check_method(method: Any) -> None:
    if not isinstance(method, str) or method not in (PARAMETRIC, RESIDUAL, UNCHANGED):
        raise AdmbpyError(
            f'Data are resampled by "{PARAMETRIC}", "{RESIDUAL}", "{UNCHANGED}" or a function, not '
            f"{method!r:.60}."
        )


def _each(functions: Mapping[str, Custom], rng: np.random.Generator, given: DataView) -> dict[str, Any]:
    return {name: function(rng, given) for name, function in functions.items()}


def _given(origin: Origin, elements: np.ndarray) -> DataView:
    """The data and the estimates as attributes, read-only so that no replicate can change the next."""
    data = bound_of(origin.declared.model).data
    values = {q.name: elements[span].reshape(q.shape) for q, span in spans(origin.quantities)} | data.values
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            values[name] = value.view()
            values[name].flags.writeable = False
    return data.view(values)
