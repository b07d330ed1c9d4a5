"""One-step-ahead residuals: the normal quantile of each observation's probability given the earlier ones.

Under the model they are independent standard normals, as residuals at the random effects' mode are not
(Thygesen et al. 2017, Environ. Ecol. Stat. 24). The observations are masked from last to first.
At each step the effects get Laplace's normal distribution given the past, and the observation's own
distribution function is averaged over the one direction of it that matters. That is exact for a linear
Gaussian model, and needs one inner optimisation for each observation.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from admbpy.core import progress
from admbpy.core.errors import AdmbpyWarning, ModelError
from admbpy.core.quantities import Quantity
from admbpy.graph import equations
from admbpy.inference.past import Past, masked_density
from admbpy.inference.residuals import (
    Residuals,
    Statement,
    at_estimates,
    residuals_at,
    statement_of,
    time_axis,
)
from admbpy.model.distributions import Distribution
from admbpy.model.rows import compiled_loop, in_batches, interpreted
from admbpy.search.phases import Optimum

Array = jax.Array

_NODES, _PASSES = 25, 3
_WIDTH = 7.0
"""In standard deviations, of the effects and of the scores; beyond it a distribution function rounds to 1."""
_IMPROPER = 1e5
"""A prediction this many times vaguer than the observation comes from a singular Hessian."""
_WORTH_COMPILING = 3e9
"""Numbers that NumPy computes in about the time that XLA takes to compile."""
_NUMBERS_IN_A_BATCH = 1 << 24


class _Steps(NamedTuple):
    """One row for each observation."""

    found: Any
    predicted: Any
    nodes: Any
    scores: Any
    """At each node, the normal quantiles of P(Y < y) and P(Y <= y); one of them if they are equal."""
    parallel: Any
    """The squared cosine between the directions that two values of the observation pull the effects in."""


def one_step_residuals(optimum: Optimum, name: str, along: str | None, seed: int) -> Residuals:
    statement, quantity = statement_of(optimum, name)
    if name not in statement.program.observed:
        raise ModelError(f"One-step-ahead residuals are of observed data, and `{name}` is not.")
    ranks = _ranks(optimum, statement, quantity, along)
    observed = residuals_at(optimum, statement).observed
    present = np.flatnonzero(at_estimates(optimum, _predictable, statement))
    order = present[np.argsort(-ranks[name].ravel()[present])]
    predicted, residual = np.full((2, observed.size), np.nan)
    if len(order):
        steps = _run(optimum, statement, ranks, order)
        for i in order[steps.found & (steps.parallel < 0.98)][:1]:
            raise ModelError(
                f"The random effects move both the centre and the spread of `{quantity.element(i)}`, which "
                "one-step-ahead residuals cannot handle. Use `one_step=False`, or check by simulation."
            )
        uniforms = np.random.default_rng(seed).random(observed.size)
        for row, i in enumerate(order):
            if steps.found[row]:
                residual[i] = _quantile(steps.nodes[row], steps.scores[row], uniforms[i])
        predicted[order] = np.where(np.isnan(residual[order]), np.nan, steps.predicted)
    lost = [quantity.element(i) for i in order[::-1] if np.isnan(residual[i])]
    if lost:
        more = f" and {len(lost) - 5} more" if len(lost) > 5 else ""
        warnings.warn(
            f"There is no one-step-ahead residual for {', '.join(lost[:5])}{more}: the earlier data give the "
            "random effects no proper distribution there. That is to be expected at the start of a series "
            "whose first state has no density, and where the model breaks down when run forward alone.",
            AdmbpyWarning,
            stacklevel=4,
        )
    return Residuals(observed, predicted.reshape(observed.shape), residual.reshape(observed.shape))


def _ranks(
    optimum: Optimum, statement: Statement, quantity: Quantity, along: str | None
) -> dict[str, np.ndarray]:
    """Every observation's place in one order: by time, statement and position. Timeless data come first."""
    axis = time_axis(quantity, along)
    dim = quantity.dims[axis] if quantity.dims else None
    times = {}
    for name in statement.program.observed:
        other = statement_of(optimum, name)[1]
        if name == quantity.name and other.shape:
            times[name] = np.indices(other.shape)[axis]
        elif dim is not None and dim in other.dims:
            times[name] = np.indices(other.shape)[other.dims.index(dim)]
        else:
            times[name] = np.full(other.shape, -(name != quantity.name))
    ranks = np.argsort(np.argsort(np.concatenate([time.ravel() for time in times.values()]), kind="stable"))
    parts = np.split(ranks, np.cumsum([time.size for time in times.values()])[:-1])
    return {name: part.reshape(time.shape) for (name, time), part in zip(times.items(), parts, strict=True)}


def _run(optimum: Optimum, statement: Statement, ranks: dict[str, np.ndarray], order: np.ndarray) -> _Steps:
    if not optimum.integrated.any():
        predicted, scores = at_estimates(optimum, _without_effects, statement)
        yes = np.ones(len(order), bool)
        return _Steps(yes, predicted[order], np.zeros((len(order), 1)), scores.T[order, None], yes)
    work = _NODES * equations.work(statement.program.graph.equations)
    compiles = optimum.backend.engine == "xla" or _PASSES * work * len(order) > _WORTH_COMPILING
    size = int(np.clip(_NUMBERS_IN_A_BATCH // work, 2, len(order) + 1))
    past, parts = Past(optimum, statement, ranks), []
    shared = optimum.stage.inputs, ranks[statement.name], optimum.point.x
    pulls, looks = (
        (compiled_loop if compiles else interpreted)(function, statement, shared)
        for function in (_pulls, _looks)
    )
    with progress.doing(f"predicting each value of `{statement.name}` from those before it"):
        for some in np.split(order, range(size, len(order), size)):
            modes = [past.before(rank) for rank in ranks[statement.name].ravel()[some]]
            centres = np.array([mode.mean for mode in modes])
            gradients = in_batches(pulls, (some, centres), size)
            directions, parallel = map(
                np.array, zip(*map(_direction, gradients, map(past.solve, modes, gradients)), strict=True)
            )
            nodes, predicted, scores = in_batches(looks, (some, centres, directions), size)
            parts.append((np.array([mode.found for mode in modes]), predicted, nodes, scores, parallel))
    return _Steps(*map(np.concatenate, zip(*parts, strict=True)))


def _pulls(statement: Statement, shared: Any, row: tuple[Array, Array]) -> Array:
    """The gradients in u of one observation's log density given those before it, and of another value's."""
    (inputs, ranks, x), (i, centre), name = shared, row, statement.name

    def density(inputs: Mapping[str, Array], rank: Array, replaced: Array, x: Array, u: Array) -> Array:
        run = statement.program.run(x, u, inputs)
        distribution, value = run.distributions[name].in_sequence(jnp.asarray(run.value(name), float))
        other = (
            jnp.where(value > 0, value - 1, 1.0)
            if distribution.discrete
            else jnp.where(value == 0, 0.1, 0.7 * value)
        )
        other = jnp.where(distribution.in_support(other), other, value + distribution.discrete)
        value = jnp.where(replaced & (rank == 0), other, value)
        now, before = (masked_density(distribution, value, rank < more) for more in (1, 0))
        return jnp.sum(now - before)

    rank = ranks - ranks.ravel()[i]
    graph = statement.program.guarded(density, inputs, rank, np.False_, x, centre)
    arguments = [inputs[each] for each in statement.program.arguments]
    return jax.vmap(lambda replaced: jax.grad(lambda u: graph(*arguments, rank, replaced, x, u)[0])(centre))(
        jnp.array([False, True])
    )


@np.errstate(all="ignore")
def _direction(gradients: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, float]:
    """One standard deviation of the effects in the way that an observation pulls them, and `_Steps.parallel`."""
    (own, both), (_, other) = gradients @ moves.T
    # An observation that equals its prediction pulls nowhere, so the other value shows the direction.
    weak = own < 1e-12 * other
    size, move = (other, moves[1]) if weak else (own, moves[0])
    return move / np.sqrt(size or np.inf), 1.0 if weak or not other > 1e-12 * own else both**2 / (own * other)


def _looks(statement: Statement, shared: Any, row: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """The nodes along one observation's direction, its prediction at the centre, and its scores at the nodes."""
    (inputs, ranks, x), (i, centre, direction), name = shared, row, statement.name

    def look(t: Array) -> tuple[Array, Array]:
        run = statement.program.run(x, centre + t * direction, inputs)
        whole = run.distributions[name]
        distribution, value = whole.in_sequence(jnp.asarray(run.value(name), float))
        # Later entries are masked, as a correlated distribution may not condition in this order.
        value = jnp.where(ranks <= ranks.ravel()[i], value, jnp.nan)
        return whole.predicted(value).ravel()[i], _scores(name, distribution, value, i)

    nodes, predicted, scores = _zoom(look)
    return nodes, predicted[_NODES // 2], scores


def _zoom(look: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, ...]:
    """A grid, then finer ones where the scores are moderate, since a precise observation makes a cliff."""

    def scan(ends: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        nodes = jnp.linspace(ends[0], ends[1], _NODES)
        predicted, scores = jax.vmap(look)(nodes)
        high, low = (scores > _WIDTH).all(axis=1), (scores < -_WIDTH).all(axis=1)
        live = ~(high[1:] & high[:-1]) & ~(low[1:] & low[:-1])
        ends = jnp.stack([nodes[jnp.argmax(live)], nodes[::-1][jnp.argmax(live[::-1])]])
        return ends, (nodes, predicted, scores)

    passes = jax.lax.scan(scan, jnp.array([-_WIDTH, _WIDTH]), None, _PASSES)[1]
    return tuple(each.reshape(-1, *each.shape[2:]) for each in passes)


def _without_effects(
    statement: Statement, inputs: Mapping[str, Array], x: Array, u: Array
) -> tuple[Array, Array]:
    run = statement.program.run(x, u, inputs)
    distribution, value = run.distributions[statement.name], jnp.asarray(run.value(statement.name), float)
    return distribution.predicted(value).ravel(), _scores(
        statement.name, *distribution.in_sequence(value), slice(None)
    )


def _predictable(statement: Statement, inputs: Mapping[str, Array], x: Array, u: Array) -> Array:
    """False for what is missing, and for the last class of a composition, which the others settle."""
    run = statement.program.run(x, u, inputs)
    return ~jnp.isnan(
        run.distributions[statement.name].in_sequence(jnp.asarray(run.value(statement.name), float))[1]
    )


def _scores(name: str, distribution: Distribution, value: Array, i: Any) -> Array:
    if distribution.discrete and distribution.event_ndim:
        raise ModelError(
            f"One-step-ahead residuals are not available for `{name}`, whose distribution is a "
            f"{type(distribution).__name__}. `one_step=False` gives its Pearson residuals."
        )
    if distribution.event_ndim == 0 and not distribution.parameter_ndim and not isinstance(i, slice):
        # Distribution functions are dear, so take only the one that is wanted.
        shape = value.shape
        distribution, value = (
            distribution.map_parameters(lambda p, _: jnp.broadcast_to(p, shape).ravel()[i]),
            value.ravel()[i],
        )
        i = 0
    if distribution.discrete or distribution.mixed:
        ends = distribution.log_tails_before(value), distribution.log_tails(value)
        return jnp.stack([tails.score().ravel()[i] for tails in ends])
    return distribution.residual(value).ravel()[i][None]


def _quantile(nodes: np.ndarray, scores: np.ndarray, uniform: float) -> float:
    """A count's residual is drawn evenly within its jump of the distribution (Dunn & Smyth 1996)."""
    tails = np.array([_log_tails(nodes, column) for column in scores.T])
    if np.isnan(tails).any():
        return np.nan
    below, above = np.logaddexp(tails[0] + np.log1p(-uniform), tails[-1] + np.log(uniform))
    return float(special.ndtri_exp(below) if below < above else -special.ndtri_exp(above))


def _log_tails(nodes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The logs of the means of Phi(score(t)) and Phi(-score(t)), for a standard normal t."""
    from scipy.interpolate import PchipInterpolator

    signs, usable = np.array([1.0, -1.0]), ~np.isnan(scores)
    if (scores == scores[0]).all():
        return special.log_ndtr(signs * scores[0])
    if not usable[np.abs(nodes) < 3].all():
        return np.full(2, np.nan)
    first = np.unique(nodes[usable].round(12), return_index=True)[1]
    nodes, scores = nodes[usable][first], scores[usable][first]
    if np.isfinite(scores).all():
        slope, middle = np.polyfit(nodes, scores, 1)
        if abs(slope) > _IMPROPER:
            return np.full(2, np.nan)
        if np.abs(scores - middle - slope * nodes).max() < 1e-9 * (1 + abs(slope)):
            return special.log_ndtr(signs * middle / np.hypot(1, slope))
    finite = np.abs(scores[np.isfinite(scores)]).max(initial=_WIDTH + 1)
    curve = PchipInterpolator(nodes, np.clip(scores, -finite, finite))
    points, shares = np.polynomial.legendre.leggauss(6)
    half = np.diff(nodes)[:, None] / 2
    t = (nodes[:-1, None] + half * (1 + points)).ravel()
    weights = np.log(half * shares).ravel() - t**2 / 2
    terms = special.log_ndtr(signs[:, None] * curve(t)) + weights
    return special.logsumexp(terms, axis=1) - special.logsumexp(weights)
