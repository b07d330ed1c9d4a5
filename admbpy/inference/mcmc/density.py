"""The posterior density in the coordinates z that a chain moves in, where it is close to a standard normal.

    (y, e) = bends(root z_x, spread z_u),    x = constrain(y),    u = mode + tangents' y + exp(stretch' y) M e

where M M' is the inverse of the effects' sparse Hessian. This is the joint precision of the Laplace fit in
factored form, and the stretch straightens the funnel between a variance and its effects.
"""

from __future__ import annotations

import math

from admbpy.inference.mcmc.bends import ROWS, bend, bend_back
from admbpy.inference.mcmc.bounds import constrain
from admbpy.tape.cholesky import Factor, colour, colour_transposed
from admbpy.tape.elementary import exp, log
from admbpy.tape.native import LANES, Ints, Reals, Record, call_back, fma, inline, kernel, load, splat, total
from admbpy.tape.objective import Objective, evaluate, value_alone


class Density(Record):
    """One chain's. z has `count` parameters and then `effects` random effects."""

    count: int
    effects: int
    box: Reals
    root: Reals
    spread: Reals
    mode: Reals
    tangents: Reals
    stretch: Reals
    """These two have a row for each parameter."""
    factor: Factor

    point: Reals
    """x and then u, with the held values in place."""
    places: Ints
    """Where each coordinate goes in `point`."""
    balances: int
    members: Ints
    limits: Reals
    """For each sum-to-zero row, its start and stop in `point`, and the bounds of the element that balances it."""

    objective: Objective
    host: int
    """If this C function is there, it stands for `objective`: it fills `results` from `point`."""
    results: Reals
    """The objective and then its gradient."""

    bends: int
    curves: Reals
    along: Reals
    """The number of bends, their rows, and where the last point lay along each."""

    w: Reals
    back: Reals
    """(y, e), and the gradient in it."""
    x: Reals
    slope: Reals
    bend: Reals
    scale: Reals
    noise: Reals
    pull: Reals


@inline
def dot(a: Reals, b: Reals, count: int) -> float:
    lanes, whole = splat(0.0), count & -LANES
    for k in range(0, whole, LANES):
        lanes = fma(load(a, k), load(b, k), lanes)
    result = total(lanes)
    for k in range(whole, count):
        result += a[k] * b[k]
    return result


@inline
def _add_multiple(out: Reals, factor: float, values: Reals, count: int) -> None:
    for k in range(count):
        out[k] = fma(factor, values[k], out[k])


@kernel
def place(d: Density, z: Reals) -> float:
    """Put the point that z stands for in `point`. Returns what the change of variables adds to the log density."""
    count, effects, extra = d.count, d.effects, 0.0
    for k in range(count):
        d.w[k] = dot(d.root[k * count :], z, count)
    for i in range(effects):
        d.w[count + i] = d.spread[i] * z[count + i]
    for k in range(d.bends):
        curve = d.curves[k * ROWS * (count + effects) :]
        d.along[k] = dot(curve, d.w, count + effects)
        extra += bend(curve, count + effects, d.along[k], d.w)
    constrain(d.box, d.w, count, d.x, d.slope, d.bend)
    for k in range(count):
        d.point[d.places[k]] = d.x[k]
        extra += log(d.slope[k])
    if not effects:
        return extra
    scale, noise, centre = d.scale, d.noise, d.pull
    for i in range(effects):
        scale[i], noise[i], centre[i] = 0.0, d.w[count + i], d.mode[i]
    for k in range(count):
        _add_multiple(scale, d.w[k], d.stretch[k * effects :], effects)
        _add_multiple(centre, d.w[k], d.tangents[k * effects :], effects)
    colour(d.factor, noise)
    for i in range(effects):
        extra += scale[i]
    for i in range(effects):
        scale[i] = exp(scale[i])
        noise[i] *= scale[i]
    for i in range(effects):
        d.point[d.places[count + i]] = centre[i] + noise[i]
    return extra


@kernel
def log_density(d: Density, z: Reals, gradient: Reals, with_gradient: bool) -> float:
    """It is -inf where the objective is infinite or a balancing element is out of bounds, and NaN where the model
    is undefined."""
    extra = place(d, z)
    for row in range(d.balances):
        last = 0.0
        for k in range(d.members[2 * row], d.members[2 * row + 1]):
            last -= d.point[k]
        if last < d.limits[2 * row] or last > d.limits[2 * row + 1]:
            return -math.inf
    if d.host:
        call_back(d.host, 0, d.results)
    else:
        # The inner search always starts afresh from the same guess, so that the density depends on z alone.
        d.objective.inner.logdet = math.nan
        if with_gradient:
            d.results[0] = evaluate(d.objective, d.point, d.results[1:])
        else:
            d.results[0] = value_alone(d.objective, d.point, d.results[1:])
    if with_gradient:
        _pull_back(d, d.results[1:], gradient)
    value = extra - d.results[0]
    return value if value < math.inf else math.nan


@inline
def _pull_back(d: Density, slopes: Reals, gradient: Reals) -> None:
    """From the objective's gradient in `point` to the log density's in z."""
    count, effects, in_u, through_scale = d.count, d.effects, d.pull, d.noise
    for i in range(effects):
        in_u[i] = slopes[d.places[count + i]]
        through_scale[i] = 1 - in_u[i] * d.noise[i]
    for k in range(count):
        d.back[k] = (
            d.bend[k]
            - d.slope[k] * slopes[d.places[k]]
            + dot(d.stretch[k * effects :], through_scale, effects)
        )
        d.back[k] -= dot(d.tangents[k * effects :], in_u, effects)
    if effects:
        for i in range(effects):
            d.back[count + i] = -in_u[i] * d.scale[i]
        colour_transposed(d.factor, d.back[count:])
    for k in range(d.bends - 1, -1, -1):
        bend_back(d.curves[k * ROWS * (count + effects) :], count + effects, d.along[k], d.back)
    for k in range(count):
        gradient[k] = 0.0
    for k in range(count):
        _add_multiple(gradient, d.back[k], d.root[k * count :], count)
    for i in range(effects):
        gradient[count + i] = d.spread[i] * d.back[count + i]
