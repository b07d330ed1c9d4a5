"""A model's `dynamics`, traced once and then run a year at a time for many draws at once."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import AdmbpyError, ModelError
from admbpy.graph.graph import Graph
from admbpy.model import mistakes
from admbpy.model.bound import arguments_for
from admbpy.model.dynamics import Dynamics
from admbpy.model.rows import interpreted
from admbpy.model.run import Run
from admbpy.model.trace_key import TraceKey
from admbpy.sweeps.engines import Route
from admbpy.sweeps.origin import Origin

HIGHEST_F = 5.0
"""A catch that would need more than this is not taken in full."""
REFERENCES = ("Bmsy", "Fmsy")
"""The reports that a stock's status is measured against, if the model has them."""
_CLOSE_ENOUGH, _NEWTON_STEPS = 1e-11, 100


class Year(NamedTuple):
    """One year of each row. The biomass and the recruits are those that it began with."""

    biomass: np.ndarray
    F: np.ndarray
    catch: np.ndarray
    recruits: np.ndarray
    state: np.ndarray
    """At its end."""
    observed: dict[str, np.ndarray]


class _Traced(NamedTuple):
    graph: Graph
    structure: Any
    key: str


def _apply(traced: Any, _: Any, row: Any) -> Any:
    results = traced.graph(*jax.tree.leaves(row))
    return results if traced.structure is None else jax.tree.unflatten(traced.structure, results)


class Stock:
    """The dynamics of `origin`'s model, at any parameters and at any values of the inputs named in `varying`.

    If it is `observed`, each year also draws its observations.
    """

    def __init__(self, origin: Origin, varying: Collection[str] = (), observed: bool = False) -> None:
        require_dynamics(origin.problem if origin.is_template else origin.declared.model)
        self.origin, self._observed = origin, observed
        self.varying = [name for name in varying if name in origin.stage.inputs]
        point = (origin.x, origin.u, {name: origin.declared.data[name] for name in self.varying})
        self._start, shapes = self._trace(self._begin, point)
        self.deviation_shape, self.references = shapes["sd"].shape, [n for n in REFERENCES if n in shapes]
        self.has_recruits = "recruits" in shapes
        plan = (shapes["state"], 0.0, False, shapes["sd"], 0.0, np.zeros(3, np.int64))
        whole, _ = self._trace(self._year, point, *plan)
        # Whatever the years share, such as a selectivity or a catchability, is worked out once.
        first, later = whole.graph.cut(len(jax.tree.leaves(point)))
        self._shared, self._step = _Traced(first, None, f"shared {whole.key}"), whole._replace(graph=later)

    def at(
        self,
        x: np.ndarray,
        u: np.ndarray,
        route: Route | None = None,
        data: Mapping[str, np.ndarray] | None = None,
    ) -> "Populations":
        """A population for each row. Without a `route`, NumPy does all the rows at once."""

        def run(traced: _Traced, rows: Any) -> Any:
            if route is None:
                return interpreted(_apply, traced, ())(rows, len(x))
            return route.map(_apply, traced, (), rows, sum(leaf[0].size for leaf in jax.tree.leaves(rows)))

        rows = (x, u, {name: (data or {})[name] for name in self.varying})
        shared = run(self._shared, rows)
        return Populations(self, run(self._start, rows), lambda *plan: Year(*run(self._step, (shared, plan))))

    def _trace(self, use: Callable[..., Any], point: Any, *plan: Any) -> tuple[_Traced, Any]:
        def function(point: Any, *plan: Any) -> Any:
            found = []

            def then(model: Any, run: Run) -> None:
                dynamics = model.dynamics(**arguments_for("dynamics", model.dynamics, run))
                if not isinstance(dynamics, Dynamics) or dynamics.by not in ("catch", "F"):
                    raise ModelError(
                        '`dynamics` must return `ad.Dynamics(...)`, with `by` either "catch" or "F".'
                    )
                found.append(use(dynamics, run, *plan))

            self.origin.program.run(point[0], point[1], point[2], then=then)
            return found[0]

        try:
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(point, *plan)
        except AdmbpyError:
            raise
        except Exception as error:
            raise mistakes.translate(error) from error
        graph = Graph.of(closed)
        return _Traced(
            graph.only(range(len(graph.outputs))), jax.tree.structure(shapes), TraceKey(closed).digest
        ), shapes

    def _begin(self, dynamics: Dynamics, run: Run) -> dict[str, Array]:
        self.year, self.fished, self.random_walk = (
            int(dynamics.year),
            bool(dynamics.fished),
            dynamics.random_walk,
        )
        found = {name: getattr(dynamics, name) for name in ("state", "F", "catch", "sd", "recruits")}
        found |= {name: run.reports[name].value for name in REFERENCES if name in run.reports}
        found |= {
            name: run.value(name) for name in REFERENCES if name in self.origin.problem.parameters.blocks
        }
        for name in ("F", "catch"):
            if jnp.ndim(found[name]):
                raise ModelError(
                    f"The `{name}` of `ad.Dynamics` is one number, for the latest year and all fleets."
                )
        return {name: jnp.asarray(value, float) for name, value in found.items() if value is not None}

    def _year(
        self,
        dynamics: Dynamics,
        run: Run,
        state: Array,
        target: Array,
        is_catch: Array,
        deviation: Array,
        recruits: Array,
        stream: Array,
    ) -> tuple[Any, ...]:
        biomass = dynamics.biomass or (lambda state, F: jnp.sum(state))
        if dynamics.by == "F":
            F = jnp.where(
                is_catch, _F_for(lambda F: dynamics.step(state, F, deviation)[1], is_catch * target), target
            )
            after, catch = dynamics.step(state, F, deviation)
        else:
            there = dynamics.exploitable(state) if dynamics.exploitable else biomass(state, 0.0)
            after, catch = dynamics.step(state, jnp.where(is_catch, target, target * there), deviation)
            # A stock that is gone counts as overfished for as long as anything is asked of it.
            F = jnp.where(there > 0, catch / there, jnp.where(target > 0, jnp.inf, 0.0))
        if jnp.shape(after) != state.shape or jnp.ndim(catch):
            raise ModelError(
                f"`step` must return a state of the shape {state.shape} and one total catch, but returned the "
                f"shapes {jnp.shape(after)} and {jnp.shape(catch)}."
            )
        if self.has_recruits:
            after = after.at[0].set(jnp.where(jnp.isnan(recruits), after[0], recruits))
        key = jax.random.fold_in(
            jax.random.fold_in(jax.random.key(stream[0], impl="threefry2x32"), stream[1]), stream[2]
        )
        observed = {}
        for k, (name, each) in enumerate(
            (dynamics.observe(state, F) if dynamics.observe and self._observed else {}).items()
        ):
            if name not in self.origin.declared.along("year"):
                raise ModelError(
                    f'The `observe` of `ad.Dynamics` gives `{name}`, which is no input by "year".'
                )
            observed[name] = each.sample(
                jax.random.fold_in(key, k), self.origin.declared.data[name].shape[1:]
            )
        return biomass(state, F), F, catch, state[0] if self.has_recruits else jnp.nan, after, observed


def has_dynamics(model: Any) -> bool:
    return callable(getattr(type(model), "dynamics", None))


def require_dynamics(model: Any) -> None:
    if not has_dynamics(model):
        raise ModelError(
            "This model does not say how a year follows the last. Give its class a method `dynamics` that returns "
            "`ad.Dynamics(...)`, as in the model that `admbpy new` writes."
        )


def _F_for(catch_at: Callable[[Array], Array], wanted: Array) -> Array:
    """The catch is concave in F, so Newton's steps from 0 never overshoot."""

    def improve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        F, _, steps = search
        catch, slope = jax.jvp(catch_at, (F,), (jnp.ones(()),))
        following = jnp.clip(jnp.where(slope > 0, F + (wanted - catch) / slope, HIGHEST_F), 0.0, HIGHEST_F)
        return following, jnp.abs(following - F) > _CLOSE_ENOUGH * F, steps + 1

    return lax.while_loop(
        lambda s: s[1] & (s[2] < _NEWTON_STEPS), improve, (jnp.zeros(()), wanted > 0, jnp.zeros((), int))
    )[0]


class Populations:
    """Rows of one stock, as they stand at the start of `year`."""

    def __init__(self, stock: Stock, start: Mapping[str, np.ndarray], advance: Callable[..., Year]) -> None:
        self.stock, self.start, self._advance = stock, start, advance
        self.restart()

    def __len__(self) -> int:
        return len(self.F)

    def restart(self) -> None:
        self.year, self.state, self.F = self.stock.year, self.start["state"], self.start["F"]

    def trial(
        self, target: Any, is_catch: Any = False, z: Any = 0.0, recruits: Any = np.nan, streams: Any = 0
    ) -> Year:
        """What this year would be under a catch or an F. Each argument is one value, or one for each row.

        `z` are the standard normals of the deviations. `recruits`, unless NaN, replace those of the next year.
        `streams` are three whole numbers, which the draws of the observations follow from.
        """
        rows = np.ones(len(self))
        deviation, streams = z * self.start["sd"], np.broadcast_to(streams, (len(self), 3)).astype(np.int64)
        return self._advance(
            self.state, target * rows, is_catch * rows > 0, deviation, recruits * rows, streams
        )

    def fish(
        self, target: Any, is_catch: Any = False, z: Any = 0.0, recruits: Any = np.nan, streams: Any = 0
    ) -> Year:
        """Go through the year, with the arguments of `trial`."""
        year = self.trial(target, is_catch, z, recruits, streams)
        self.year, self.state, self.F = self.year + 1, year.state, year.F
        return year

    def now(self) -> Year:
        """This year at the latest F, which is what a rule can know of it."""
        return self.trial(np.minimum(self.F, HIGHEST_F))
