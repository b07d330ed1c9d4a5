"""Stocks carried forward a year at a time under given catches."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from admbpy.core.errors import DataError
from admbpy.model.array_types import Numbers, Values


def run_years(
    step: Callable[..., tuple[Array, Array]], start: Values, *yearly: Values
) -> tuple[Array, Array]:
    """The states that repeating `step` leads to, and the catch that it takes in each year.

    `step(state, *inputs)` returns the state a year later and the catch taken. Its inputs are that year's row of
    each array in `yearly`. The states begin with `start`, so there is one more of them than there are years.

    >>> biomass, taken = run_years(lambda B, catch: take_catch(1.5 * B, catch), 100.0, np.array([50.0, 200]))
    >>> biomass.tolist(), taken.tolist()
    ([100.0, 100.0, 0.0], [50.0, 150.0])
    """

    def advance(state: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        state, taken = step(state, *inputs)
        return state, (state, taken)

    start = jnp.asarray(start, float)
    later, taken = lax.scan(advance, start, tuple(jnp.asarray(each, float) for each in yearly))[1]
    return jnp.concatenate([start[None], later]), taken


def take_catch(biomass: Numbers, catch: Numbers) -> tuple[Array, Array]:
    """The biomass that is left, and the catch that is taken. A catch beyond the biomass takes it all.

    >>> [float(each) for each in take_catch(30.0, 50.0)]
    [0.0, 30.0]
    """
    available = jnp.maximum(biomass, 0.0)
    taken = jnp.minimum(catch, available)
    return available - taken, taken


def project_biomass(
    start: Values, production: Callable[[Array], Numbers], catch: Values, multiplier: Numbers = 1.0
) -> tuple[Array, Array]:
    """`B[y+1] = (B[y] + production(B[y]) - catch[y]) * multiplier[y]`: the biomass, and the catch taken.

    The biomass begins with `start`, so it is one longer than `catch`. A catch beyond what is there takes
    it all, and the stock stays at 0.

    >>> project_biomass(100.0, lambda B: 0.2 * B, [20, 70])[0].tolist()
    [100.0, 100.0, 50.0]
    """

    def step(biomass: Array, catch: Array, multiplier: Array) -> tuple[Array, Array]:
        alive = biomass > 0
        left, taken = take_catch(alive * (biomass + production(jnp.where(alive, biomass, 1.0))), catch)
        return left * multiplier, taken

    catch = jnp.asarray(catch, float)
    return run_years(step, start, catch, jnp.broadcast_to(multiplier, catch.shape))


def latest(table: Values) -> Array:
    """The last value in each column that is not missing; 0 if there is none.

    Args:
        table: Years by series.

    >>> latest(np.array([[0.2, 0.3], [0.1, np.nan]])).tolist()
    [0.1, 0.3]
    """
    table = jnp.asarray(table, float)
    last = len(table) - 1 - jnp.argmax(~jnp.isnan(table[::-1]), axis=0)
    return jnp.nan_to_num(jnp.take_along_axis(table, last[None], axis=0)[0])


def hockey_stick(F: float, trigger: float, limit: float = 0.0) -> Callable[[float], float]:
    """The control rule that fishes at `F` above the biomass `trigger`, and in a straight line down to 0 at `limit`.

    >>> rule = hockey_stick(0.3, trigger=100)
    >>> rule(150), rule(50)
    (0.3, 0.15)
    """
    if not (F >= 0 and trigger > limit >= 0):
        raise DataError("A hockey stick needs an `F` of 0 or more, and a `trigger` above its `limit`.")

    def rule(biomass: float) -> float:
        return F * min(max((biomass - limit) / (trigger - limit), 0.0), 1.0)

    rule.__name__ = f"F {F:g} above {trigger:.10g}"
    return rule
