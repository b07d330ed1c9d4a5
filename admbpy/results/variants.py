"""Runs that differ from a base fit in one thing: other values of inputs or parameters, or a series left out."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError, AdmbpyWarning, DataError, suggest
from admbpy.core.quantities import Quantity, is_time
from admbpy.core.starts import starting_point
from admbpy.model.inputs import labelled
from admbpy.model.model_problem import ModelProblem, problem_of
from admbpy.results.fit import Fit, fit_of
from admbpy.results.fit_record import FitRecord
from admbpy.search.phases import Optimum, find_optimum

Sensitivity = Mapping[str, Mapping[str, object] | Iterable[object]]
LeaveOut = str | Sequence[str] | Mapping[str, str | None]
Variant = tuple[str, Callable[[], Fit]]
"""A run's label, and the function that fits it. Names are checked when it is made, before any run is fitted."""

_NOT_A_SERIES = ("age", "length", "size", "bin")


def sensitivity_runs(base: FitRecord, sensitivity: Sensitivity) -> list[Variant]:
    problem = base.model_problem("A sensitivity run")
    if not isinstance(sensitivity, Mapping):
        raise AdmbpyError('`sensitivity` takes values by name, as in `{"M": [0.15, 0.25]}`.')
    runs: list[tuple[str, Mapping[str, Any]]] = []
    for key, values in sensitivity.items():
        if isinstance(values, Mapping):
            runs.append((str(key), values))
        else:
            several = isinstance(values, Iterable) and not isinstance(values, str)
            runs += [
                (f"{key} = {_written(value)}", {key: value}) for value in (values if several else [values])
            ]
    known = [*problem.data, *problem.parameters.blocks, *problem.random.blocks]
    for name in (name for _, changes in runs for name in changes):
        if name not in known:
            raise AdmbpyError(
                f"`sensitivity` names `{name}`, which is no input or parameter.{suggest(name, known)}"
            )
    return [(label, partial(_changed, base, changes)) for label, changes in runs]


def leave_out_runs(base: FitRecord, leave_out: LeaveOut) -> list[Variant]:
    problem, observed = base.model_problem("Leaving data out"), base.live("").stage.program.observed
    names = [leave_out] if isinstance(leave_out, str) else list(leave_out)
    runs: list[Variant] = []
    for name in names:
        if name not in observed:
            raise AdmbpyError(
                f"`leave_out` names `{name}`, which is not given to `self.observe`.{suggest(name, observed)}"
            )
        quantity, values = problem.data_quantity(name), np.asarray(problem.data[name], float)
        groups = _series(problem, quantity, leave_out[name] if isinstance(leave_out, Mapping) else None)
        for group in pd.unique(groups[~np.isnan(values)]):
            label = f"without {name}" if group == name else f"without {name}[{group}]"
            runs.append((label, partial(_without, base, quantity, groups == group)))
    return runs


def _series(problem: ModelProblem, quantity: Quantity, by: str | None) -> np.ndarray:
    """The label of each observation's series. `by` is one of its dims, or an input that holds such labels."""
    if by is None:
        dims = [dim for dim in quantity.dims if dim and not is_time(dim) and dim not in _NOT_A_SERIES]
        if len(quantity.shape) < 2 or not dims:
            return np.full(quantity.shape, quantity.name, object)
        if len(dims) > 1:
            raise AdmbpyError(
                f"Say which dim of `{quantity.name}` holds its series, as in "
                f'`leave_out={{"{quantity.name}": "{dims[-1]}"}}`.'
            )
        (by,) = dims
    if by in quantity.dims:
        axis = quantity.dims.index(by)
        labels = quantity.axis_labels(axis)
    elif quantity.shape and np.shape(problem.data.get(by, ())) == quantity.shape[:1]:
        axis, labels = 0, np.asarray(problem.data[by])
    else:
        raise AdmbpyError(
            f"`{by}` is neither a dim of `{quantity.name}` nor an input that gives the series of each of its rows."
        )
    others = [each for each in range(len(quantity.shape)) if each != axis]
    return np.broadcast_to(np.expand_dims(labels, others), quantity.shape)


def _without(base: FitRecord, quantity: Quantity, gone: np.ndarray) -> Fit:
    """With these observations missing. A model that refuses an empty series loses it from every input."""
    problem = base.model_problem("")
    masked = {quantity.name: labelled(quantity, np.where(gone, np.nan, problem.data[quantity.name]))}
    try:
        return _changed(base, masked)
    except DataError:
        whole = {
            dim: np.moveaxis(gone, k, 0).reshape(gone.shape[k], -1).all(axis=1)
            for k, dim in enumerate(quantity.dims)
        }
        dim = next((dim for dim, rows in whole.items() if dim and rows.any() and not rows.all()), None)
        if dim is None:
            raise
        return _changed(base, problem.selected(dim, ~np.asarray(whole[dim]), problem.data))


def _changed(base: FitRecord, changes: Mapping[str, Any]) -> Fit:
    """The fit that `model.replace(...).fit(fixed=...)` gives with the base fit's settings."""
    problem, settings = base.model_problem(""), base.live("").settings
    data = {name: value for name, value in changes.items() if name in problem.data}
    fixed = {**settings.fixed, **{name: value for name, value in changes.items() if name not in data}}
    start = {name: value for name, value in settings.start.items() if name not in changes}
    settings = replace(settings, start=start, fixed=fixed)
    other = problem_of(problem.model.replace(**data), problem.reml)
    optimum = find_optimum(other, settings)
    if (unused := _unused(optimum)).any():
        # Nothing bears on the catchability of a series that is gone. Left free, it would make the run look flat.
        x = other.parameters.unpack(optimum.point.x)
        held = other.parameters.unpack(unused.astype(float))
        kept = other.parameters.unpack((~optimum.surface.free).astype(float))
        fixed |= {
            name: np.where((held[name] != 0) | (kept[name] != 0), x[name], np.nan)
            for name in x
            if held[name].any()
        }
        optimum = find_optimum(other, replace(settings, fixed=fixed))
        warnings.warn(
            f"Nothing in this run bears on {other.parameters.names(np.flatnonzero(unused))}, which "
            f"{'is' if unused.sum() == 1 else 'are'} held at the starting value.",
            AdmbpyWarning,
            stacklevel=2,
        )
    return fit_of(optimum, warn=False)


def _unused(optimum: Optimum) -> np.ndarray:
    """The free parameters that the objective does not depend on at all, and that the search so never moved."""
    problem, settings, point = optimum.problem, optimum.settings, optimum.point
    if optimum.quadratic is None:
        return np.zeros(len(point.x), bool)
    (start, _), _ = starting_point((problem.parameters, problem.random), settings.start, settings.fixed)
    unmoved = np.isclose(point.x, start, rtol=1e-12, atol=0)
    return optimum.quadratic.inert & optimum.surface.free & (point.gradient == 0) & unmoved


def _written(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
