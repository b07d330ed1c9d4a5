"""Refitting a model to many sets of data.

The quick pass is BFGS from the base fit's inverse Hessian, a batch of replicates in one compiled call. It
vouches only for a replicate that ends much as the base fit did. Any other goes through the search and the
verdict of an ordinary fit, as do all if standard errors are wanted.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import AdmbpyError, DataError
from admbpy.inference.results import Results, results_of
from admbpy.search import search
from admbpy.search.phases import Minimisation, Optimum, find_optimum, surface_for
from admbpy.search.quadratic import Quadratic
from admbpy.search.surface import Surface
from admbpy.sweeps import batches, rows
from admbpy.sweeps.origin import Origin, Portable, ticked
from admbpy.xla import bfgs
from admbpy.xla.backend import xla_form

Array = jax.Array

# On g' inv(H) g, relative to the objective and absolute. R's nlminb stops at 2e-10 relative, with no ceiling.
TOLERANCE, CEILING = 1e-10, 1e-11
_STEEPEST = 1e-4
"""A gradient in units of the base fit's curvature: a check that does not rest on BFGS's own matrix."""
_FLATTENING = 1e3
"""The growth of a variance, or the approach to a bound, beyond which a parameter may have run away."""
_CLIFF = 1e2
"""A gradient, in those units, that a descent from a gradient of about 1 does not reach on a smooth slope."""


class Outcome(NamedTuple):
    """One fit by the full search."""

    status: int
    results: Results | None
    optimum: Optimum | None

    @property
    def facts(self) -> list[float]:
        """The columns `rows.FACTS`."""
        if self.results is None:
            return [self.status, np.nan, np.nan, 0]
        details = self.results.details
        return [self.status, self.results.nll, details["max_gradient"], details["evaluations"]]


def attempt(*searches: Callable[[], Optimum]) -> Outcome:
    """Each search in turn until one reaches an optimum; failing that, the first that gave any result."""
    outcomes = []
    for find in searches:
        try:
            with np.errstate(all="ignore"):
                optimum = find()
                results = results_of(optimum)
            outcomes.append(Outcome(rows.status_of(results.findings), results, optimum))
        except DataError:
            outcomes.append(Outcome(rows.INVALID, None, None))
        except AdmbpyError:
            outcomes.append(Outcome(rows.NOT_FINITE, None, None))
        except Exception:
            outcomes.append(Outcome(rows.ERROR, None, None))
        if outcomes[-1].status <= rows.FLAT:
            return outcomes[-1]
    return next((outcome for outcome in outcomes if outcome.results is not None), outcomes[0])


class Refits(NamedTuple):
    facts: np.ndarray
    elements: np.ndarray
    """Of all the origin's quantities."""


class Guide(NamedTuple):
    """What the base fit tells of any replicate."""

    start: np.ndarray
    log: np.ndarray
    reach: np.ndarray
    inverse: np.ndarray
    """On the search scale, positive definite among the free parameters."""
    stiffness: np.ndarray
    """The root of the Hessian's diagonal, on the search scale."""
    on_bound: np.ndarray


class _Static(NamedTuple):
    objective: Any
    program: Any
    key: str


class Refitter(Portable):
    """Fits `origin`'s model, with its settings, to data in which the inputs named in `dtypes` vary."""

    def __init__(
        self, origin: Origin, optimum: Optimum, converged: bool, dtypes: Mapping[str, np.dtype]
    ) -> None:
        data = origin.declared.data
        self.origin = origin.with_data(
            {n: data[n].astype(dtype) for n, dtype in dtypes.items() if dtype != data[n].dtype}
        )
        self.varying = tuple(dtypes)
        self.budget = min(origin.settings.budget(origin.phase, len(origin.x)), 100 + 3 * len(origin.x))
        """Of the quick pass."""
        if origin.settings.max_evaluations is None:
            # One hopeless replicate must not cost as much as thousands of others.
            most = max(4 * self.budget, 3 * optimum.evaluations)
            self.origin = replace(self.origin, settings=replace(origin.settings, max_evaluations=most))
        self.baked = [name for name in dtypes if name in self.origin.program.baked]
        dense = origin.settings.optimizer == "bfgs" and origin.free.any()
        self.guide = _guide(optimum) if dense and converged else None
        """None if the base fit has no Hessian to trust."""
        self.quick = self.guide is not None and not self.baked
        self.numbers = sum(data[name].size for name in dtypes) + 2 * sum(q.size for q in origin.quantities)

    @property
    def notes(self) -> list[str]:
        if not self.baked:
            return []
        return [
            f"`procedure` passes {ticked(self.baked)} to NumPy or to an `if`, so the model is compiled again "
            "for every replicate, which takes seconds each. Use `jax.numpy` on data that are resampled."
        ]

    @cached_property
    def surface(self) -> Surface:
        return self._surface_of(self.origin)

    @cached_property
    def _call(self) -> tuple[_Static, Any]:
        surface, guide, origin = self.surface, self.guide, self.origin
        assert guide is not None
        steepest = guide.stiffness * (10 * _CLIFF if self._has_cliffs else np.inf)
        table = np.array(
            [surface.lower, surface.upper, surface.free, guide.log, guide.reach, steepest], float
        )
        form = xla_form(
            Minimisation(
                origin.problem, origin.settings, origin.phase, origin.stage, surface, origin.integrated
            ),
            self.varying,
        )
        shared = (form.inputs, table, np.array([TOLERANCE, CEILING, self.budget]), guide.inverse)
        return _Static(form.objective, origin.program, form.objective.key), shared

    @property
    def _has_cliffs(self) -> bool:
        """Whether a very steep slope can only be the Laplace approximation's; a penalty may be as steep."""
        return bool(self.origin.integrated.any()) and not self.origin.stage.penalties

    def prepare(self) -> None:
        if self.quick:
            data = {name: self.origin.declared.data[name][None] for name in self.varying}
            row = self._rows(data, self.origin.x[None], self.origin.u[None])
            _descend.prepare(*self._call, row, batches.capacity(self.numbers, None))

    def many(
        self,
        data: Mapping[str, np.ndarray],
        x: np.ndarray,
        u: np.ndarray,
        valid: np.ndarray,
        devices: batches.Devices,
    ) -> Refits:
        """From the starts in the rows of `x` and `u`. A row whose data are not `valid` is not fitted."""
        origin, x = self.origin, self.inside(x)
        if self.quick:
            size = batches.capacity(self.numbers, devices)
            ends = _Ends(*_descend(*self._call, self._rows(data, x, u), size, devices))
            refits, doubtful = self._judge(ends)
            usable = np.isfinite(ends.value)[:, None] & ~self._has_run_off(ends.x).any(axis=1, keepdims=True)
            x, u = (np.where(usable, ends.x, x), np.where(usable, ends.u, u)) if doubtful.any() else (x, u)
        else:
            width = sum(quantity.size for quantity in origin.quantities)
            refits, doubtful = Refits(np.zeros((len(x), 4)), np.full((len(x), width), np.nan)), valid
        for i in np.flatnonzero(doubtful & valid):
            outcome, spent = (
                self.one({name: data[name][i] for name in self.varying}, x[i], u[i]),
                refits.facts[i, 3],
            )
            refits.facts[i] = np.add(outcome.facts, [0, 0, 0, spent])
            refits.elements[i] = np.nan if outcome.results is None else outcome.results.estimates
        refits.facts[~valid], refits.elements[~valid] = Outcome(rows.INVALID, None, None).facts, np.nan
        return refits

    def one(self, data: Mapping[str, np.ndarray], x: np.ndarray, u: np.ndarray) -> Outcome:
        """By the full search from (x, u), and failing that from the fit's own starts, phase by phase."""
        origin = self.origin.with_data({name: np.asarray(value) for name, value in data.items()})
        return attempt(
            lambda: self._search(origin, x, u), lambda: find_optimum(origin.problem, origin.settings)
        )

    def inside(self, x: np.ndarray) -> np.ndarray:
        """Starts that a search can leave: held values as fitted, and nothing on or beyond a bound."""
        origin, guide = self.origin, self.guide
        parameters = origin.problem.parameters
        good = origin.free & (x > parameters.lower) & (x < parameters.upper)
        if guide is None:
            return np.where(good, x, origin.x)
        return np.where(good & ~guide.on_bound & ~self._has_run_off(x), x, guide.start)

    def _surface_of(self, origin: Origin) -> Surface:
        return surface_for(
            origin.problem, origin.stage, origin.free, origin.integrated, origin.settings, self.varying
        )

    def _rows(self, data: Mapping[str, np.ndarray], x: np.ndarray, u: np.ndarray) -> Any:
        return {name: data[name] for name in self.varying if name in self.origin.stage.inputs}, x, u

    def _search(self, origin: Origin, x: np.ndarray, u: np.ndarray) -> Optimum:
        surface, settings, guide = self._surface_of(origin), origin.settings, self.guide
        budget, used = settings.budget(origin.phase, len(x)), 0
        if guide is None:
            start = surface.at(x, u)
        else:
            start, _, used, _ = surface.descend(
                x, u, guide.inverse, guide.log, guide.reach, 1e-17, 1e-13, budget
            )[:4]
        if not start.finite:
            raise AdmbpyError("The objective is not finite at the start.")
        hessian, limited = settings.hessian != "none", settings.optimizer == "lbfgs"
        end = search.minimise(surface, start, budget - used, hessian=hessian, limited=limited)
        head = (origin.problem, settings, origin.phase, origin.stage, surface, origin.integrated)
        return Optimum(*head, end.point, end.quadratic, end.ending, used + end.evaluations)

    def _has_run_off(self, x: np.ndarray) -> np.ndarray:
        """Far nearer to a bound than the base fit."""
        assert self.guide is not None
        start, parameters = self.guide.start, self.origin.problem.parameters
        with np.errstate(invalid="ignore"):
            low = (x - parameters.lower) * _FLATTENING < start - parameters.lower
            return self.origin.free & (
                low | ((parameters.upper - x) * _FLATTENING < parameters.upper - start)
            )

    def _judge(self, ends: "_Ends") -> tuple[Refits, np.ndarray]:
        """The results of the quick pass, and the rows that it cannot vouch for."""
        origin, guide, stage = self.origin, self.guide, self.origin.stage
        assert guide is not None
        parameters, arrived = origin.problem.parameters, (ends.status == bfgs.CONVERGED) & ~ends.faulty
        with np.errstate(all="ignore"):
            slope = ends.gradient * np.where(guide.log, ends.x, 1.0) / guide.stiffness
            pressed = np.where(slope > 0, parameters.lower, parameters.upper) == ends.x
            pressed &= np.abs(slope) > 1e-3
            run_off, growth = self._has_run_off(ends.x), ends.variances / np.diagonal(guide.inverse)
            odd = ~(np.abs(slope) <= _STEEPEST) | run_off | (growth > _FLATTENING)
            # Only a parabola's minimum is hit exactly, and at once. Otherwise the new data do not bear on it.
            odd |= (ends.gradient == 0) & (ends.evaluations > 3)[:, None]
            doubtful = (
                ~arrived
                | ends.flags.any(axis=1)
                | (odd & origin.free & ~pressed).any(axis=1)
                | self._is_unbalanced(ends.x)
            )
            flat, cliff = self._hopeless(ends, slope, growth, run_off)
            elements = origin.elements(ends.x, ends.u, ends.reports)
        penalties = ends.components[:, [name in stage.penalties for name in stage.components]]
        conditions = [cliff, flat, (penalties != 0).any(axis=1), pressed.any(axis=1)]
        status = np.select(conditions, [rows.STALLED, rows.FLAT, rows.PENALTY, rows.BOUND], rows.CONVERGED)
        steepest = np.abs(np.where(pressed, 0.0, ends.gradient)).max(axis=1)
        facts = np.column_stack([status, ends.value, steepest, ends.evaluations])
        return Refits(facts, elements), doubtful & ~flat & ~cliff

    def _hopeless(
        self, ends: "_Ends", slope: np.ndarray, growth: np.ndarray, run_off: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two common failures, which the full search would take hundreds of times as long to confirm.

        In a runaway, as of a last cohort with no fish sampled, the objective still falls outwards where a
        standard error dwarfs the estimate. At a cliff the random effects' Hessian is turning singular, and
        the Laplace approximation falls without limit.
        """
        origin, guide = self.origin, self.guide
        assert guide is not None
        steepest, size = np.abs(slope).max(axis=1), np.maximum(np.abs(ends.x), guide.reach)
        away = (growth > _FLATTENING**2) & (ends.variances > 1e4 * np.where(guide.log, 1.0, size**2))
        away &= origin.free & ~run_off & (slope * (ends.x - guide.start) < 0)
        stopped = (ends.status == bfgs.STALLED) | (ends.status == bfgs.EXHAUSTED)
        cliff = self._has_cliffs & stopped & (steepest > _CLIFF) & ~run_off.any(axis=1)
        return away.any(axis=1) & (steepest <= 1e-3), cliff

    def _is_unbalanced(self, x: np.ndarray) -> np.ndarray:
        """Whether an element that makes a sum zero is outside its bounds."""
        parameters, outside = self.origin.problem.parameters, np.zeros(len(x), bool)
        for name, block in parameters.blocks.items():
            if block.sum_to_zero:
                values = block.expand(x[:, parameters.spans[name]])
                outside |= ((values < block.quantity.lower) | (values > block.quantity.upper)).any(axis=1)
        return outside


class _Ends(NamedTuple):
    status: Any
    value: Any
    evaluations: Any
    x: Any
    u: Any
    gradient: Any
    variances: Any
    components: Any
    reports: Any
    flags: Any
    faulty: Any


@batches.batched
def _descend(static: _Static, shared: Any, row: Any) -> tuple[Array, ...]:
    (inputs, (lower, upper, free, log, reach, steepest), limits, inverse), (data, x, u) = shared, row
    own = {**(inputs.inputs if len(u) else inputs), **data}
    tolerance, ceiling, budget = limits
    objective, inputs = static.objective, inputs._replace(inputs=own) if len(u) else own
    settings = bfgs.Settings(lower, upper, free > 0, log > 0, reach, tolerance, ceiling, budget, steepest)
    end = bfgs.minimise(objective.bind(inputs), x, objective.memory(inputs, u), inverse, settings)
    u = objective.effects(end.memory)
    outputs = static.program.bind(own).outputs(end.x, u)
    return (
        end.status,
        end.value,
        end.evaluations,
        end.x,
        u,
        end.gradient,
        jnp.diagonal(end.inverse),
        *outputs,
    )


def _guide(optimum: Optimum) -> Guide | None:
    surface, point = optimum.surface, optimum.point
    local = optimum.quadratic or Quadratic(surface, point, surface.curvature(point, np.zeros(len(point.x))))
    if local.flat.size or local.falling.size or local.inert.any():
        return None
    # A parameter on a bound starts inside it: at an SD of zero, for one, no data give it a gradient.
    bound, moving = local.on_bound, local.moving
    with np.errstate(invalid="ignore"):
        start = np.where(bound, local.nearest_bound + 0.1 * local.inward, point.x)
    # Many replicates will return to the bound, and on the log scale zero is never reached.
    log = surface.searched_as_log(start) & ~bound
    unit = np.where(log, start, 1.0)
    inverse, stiffness = np.zeros_like(local.hessian), np.ones(len(start))
    scale = local.scale / unit[moving]
    inverse[np.ix_(moving, moving)], stiffness[moving] = local.inverse * np.outer(scale, scale), 1 / scale
    for i in np.flatnonzero(bound):
        stiffness[i] = max(np.sqrt(abs(local.hessian[i, i])), 1 / abs(local.inward[i]))
        inverse[i, i] = stiffness[i] ** -2
    spread = np.sqrt(np.diagonal(inverse))
    reach = np.where(
        log, 1.0, np.minimum(np.maximum(surface.size(start), 3 * spread), surface.upper - surface.lower)
    )
    return Guide(start, log, np.where(reach > 0, reach, 1.0), inverse, stiffness, bound)
