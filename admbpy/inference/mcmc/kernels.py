"""The kernels that move one chain, in warm-up and afterwards: NUTS, and random-walk Metropolis.

NUTS is the multinomial form of Hoffman and Gelman's (2014) sampler (Betancourt 2017, arXiv:1701.02434). It is
written here because a sampler on JAX must be compiled for each model, which takes longer than most chains do.

Every random number follows from the chain's key and the number of the draw, and a call begins by evaluating its
own start. So the draws do not depend on how a run is cut into calls.
"""

from __future__ import annotations

import math

from admbpy.inference.mcmc.density import Density, dot, log_density, place
from admbpy.inference.mcmc.randomness import Stream, fill_normal, seek, uniform
from admbpy.tape.elementary import exp, log
from admbpy.tape.mode import copy
from admbpy.tape.native import LANES, Reals, Record, fma, inline, kernel, load, splat, store, total

STATISTICS = (
    "log_density",
    "acceptance",
    "step_size",
    "depth",
    "evaluations",
    "divergent",
    "undefined",
    "energy",
)
"""Over the steps that lead to a draw, acceptance is a mean, depth a maximum and the counts are sums."""
_LOG_DENSITY, _ACCEPTANCE, _STEP_SIZE, _DEPTH, _EVALUATIONS, _DIVERGENT, _UNDEFINED, _ENERGY, _COUNT = range(
    9
)

_LOG_STEP, _LOG_MEAN_STEP, _STEPS, _MEAN_ERROR, _LOG_FIRST_STEP = range(5)
"""The state of dual averaging, with the constants that Hoffman and Gelman give it."""
_DELAY, _SHRINKAGE, _FORGETTING = 10.0, 0.05, 0.75

_DIVERGENCE = 1000.0
"""An error in the energy beyond which a trajectory has left the posterior."""
_EDGE_SHARE = 0.8
"""The share of the wanted acceptance that tuning counts for a trajectory whose first step met an edge."""


class Chain(Record):
    """Vectors have `width` numbers, a multiple of `LANES`, of which those after the first `size` are zero.

    A state is three vectors in a row: z, the gradient there, and a momentum.
    """

    density: Density
    stream: Stream
    key: int
    size: int
    width: int
    max_depth: int
    """0 for Metropolis."""
    thin: int
    acceptance: float
    """The rate that the step size is tuned to, or 0 to leave the step size alone."""
    tuning: Reals

    value: float
    here: Reals
    proposal: Reals
    ends: Reals
    """The states at the back and at the front of a trajectory."""
    stretches: Reals
    """For `max_depth + 2` stretches of a trajectory, the first momentum, the last, and the sum of them all."""


@kernel
def advance(c: Chain, first: int, count: int, points: int, z: Reals, xu: Reals, statistics: Reals) -> None:
    """Make `count` draws from `here`, numbered from `first`. Each row of `xu` has `points` values."""
    c.value = log_density(c.density, c.here, c.here[c.width :], c.max_depth > 0)
    for row in range(count):
        seek(c.stream, c.key, first + row)
        kept = statistics[row * _COUNT :]
        for k in range(_COUNT):
            kept[k] = 0.0
        for _ in range(c.thin):
            size = exp(c.tuning[_LOG_STEP if c.acceptance else _LOG_MEAN_STEP])
            rate = _nuts(c, size, kept) if c.max_depth else _metropolis(c, size, kept)
            kept[_ACCEPTANCE] += rate / c.thin
            kept[_STEP_SIZE] = size
            if c.acceptance:
                _tune(c.tuning, c.acceptance - rate)
        kept[_LOG_DENSITY] = c.value
        place(c.density, c.here)
        copy(c.here, z[row * c.size :], c.size)
        copy(c.density.point, xu[row * points :], points)


@inline
def _tune(tuning: Reals, error: float) -> None:
    steps = tuning[_STEPS]
    tuning[_MEAN_ERROR] += (error - tuning[_MEAN_ERROR]) / (steps + _DELAY)
    tuning[_LOG_STEP] = tuning[_LOG_FIRST_STEP] - math.sqrt(steps) / _SHRINKAGE * tuning[_MEAN_ERROR]
    tuning[_LOG_MEAN_STEP] += (tuning[_LOG_STEP] - tuning[_LOG_MEAN_STEP]) * exp(-_FORGETTING * log(steps))
    tuning[_STEPS] = steps + 1


@kernel
def _metropolis(c: Chain, size: float, kept: Reals) -> float:
    trial = c.proposal
    fill_normal(c.stream, trial, c.size)
    for k in range(c.size):
        trial[k] = c.here[k] + size * trial[k]
    there = log_density(c.density, trial, trial, False)
    rate = 0.0 if math.isnan(there) else exp(min(there - c.value, 0.0))
    if uniform(c.stream) < rate:
        c.value = there
        copy(trial, c.here, c.size)
    kept[_EVALUATIONS] += 1
    kept[_UNDEFINED] += math.isnan(there)
    kept[_ENERGY] = -c.value
    return rate


@kernel
def _nuts(c: Chain, size: float, kept: Reals) -> float:
    """The first stretch is the trajectory so far. Those after it are a stack of the parts of its next doubling."""
    width, whole, momentum = c.width, c.stretches, c.here[2 * c.width :]
    fill_normal(c.stream, momentum, c.size)
    energy = kept[_ENERGY] = dot(momentum, momentum, width) / 2 - c.value
    copy(c.here, c.ends, 3 * width)
    copy(c.here, c.ends[3 * width :], 3 * width)
    _begin(whole, momentum, width)
    weight, accepted, steps, depth, going, forwards, value = 0.0, 0.0, 0, 0, True, True, c.value
    while going and depth < c.max_depth:
        if uniform(c.stream) < 0.5:
            forwards = not forwards
            for k in range(width):
                whole[k], whole[width + k] = whole[width + k], whole[k]
        end, height, added, proposed = c.ends[3 * width * forwards :], 0, -math.inf, 0.0
        for leaf in range(1 << depth):
            value = _leapfrog(c, end, size if forwards else -size)
            gain = energy + value - dot(end[2 * width :], end[2 * width :], width) / 2
            steps += 1
            if not gain > -_DIVERGENCE:
                # At a bound, where the density is zero, nothing is wrong.
                kept[_DIVERGENT] += math.isfinite(value)
                kept[_UNDEFINED] += math.isnan(value)
                going = False
                break
            accepted += exp(min(gain, 0.0))
            added = _log_sum(added, gain)
            if uniform(c.stream) < exp(gain - added):
                proposed = value
                copy(end, c.proposal, 3 * width)
            height += 1
            _begin(whole[3 * width * height :], end[2 * width :], width)
            finished = leaf
            while going and finished & 1:
                height, finished = height - 1, finished >> 1
                going = _join(whole[3 * width * height :], width)
            if not going:
                break
        depth += 1
        if going:
            if uniform(c.stream) < exp(added - weight):
                c.value = proposed
                copy(c.proposal, c.here, 3 * width)
                kept[_ENERGY] = dot(momentum, momentum, width) / 2 - proposed
            weight, going = _log_sum(weight, added), _join(whole, width)
    kept[_DEPTH] = max(kept[_DEPTH], depth)
    kept[_EVALUATIONS] += steps
    if math.isfinite(value):
        return accepted / steps
    # Shorter steps do not avoid an edge, so tuning overlooks the step that met one, unless it came first.
    return accepted / (steps - 1) if steps > 1 else _EDGE_SHARE * c.acceptance


@inline
def _leapfrog(c: Chain, z: Reals, size: float) -> float:
    gradient, momentum = z[c.width :], z[2 * c.width :]
    for k in range(0, c.width, LANES):
        store(momentum, k, fma(size / 2, load(gradient, k), load(momentum, k)))
        store(z, k, fma(size, load(momentum, k), load(z, k)))
    value = log_density(c.density, z, gradient, True)
    for k in range(0, c.width, LANES):
        store(momentum, k, fma(size / 2, load(gradient, k), load(momentum, k)))
    return value


@inline
def _begin(stretch: Reals, momentum: Reals, width: int) -> None:
    for part in range(3):
        copy(momentum, stretch[part * width :], width)


@kernel
def _join(a: Reals, width: int) -> bool:
    """Add the next stretch to this one. Returns whether no U-turn lies in them, or in either and one more step."""
    b = a[3 * width :]
    both_first = both_last = a_first = a_last = b_first = b_last = splat(0.0)
    for k in range(0, width, LANES):
        first, before, after, last = load(a, k), load(a, width + k), load(b, k), load(b, width + k)
        sum_a, sum_b = load(a, 2 * width + k), load(b, 2 * width + k)
        both_first, both_last = fma(first, sum_a + sum_b, both_first), fma(last, sum_a + sum_b, both_last)
        a_first, a_last = fma(first, sum_a + after, a_first), fma(after, sum_a + after, a_last)
        b_first, b_last = fma(before, sum_b + before, b_first), fma(last, sum_b + before, b_last)
        store(a, width + k, last)
        store(a, 2 * width + k, sum_a + sum_b)
    across = min(min(total(a_first), total(a_last)), min(total(b_first), total(b_last)))
    return min(min(total(both_first), total(both_last)), across) > 0


@inline
def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(exp(-abs(a - b)))
