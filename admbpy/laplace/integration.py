"""Better integrals than Laplace's, built on its mode and Hessian: quadrature and importance sampling.

Each is the Laplace value minus the log of a correction factor. Their derivatives are exact: the mode and
the entries of G enter through rules that call the joint objective's own derivatives.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.errors import ModelError
from admbpy.laplace.curvature import Inner, MarginalInputs
from admbpy.laplace.marginal import Laplace, log_normaliser
from admbpy.laplace.mode import FOUND, find_mode
from admbpy.laplace.structure import Structure
from admbpy.optimize.bfgs import Evaluate
from admbpy.template.program import Program

Array = jax.Array

_MOST_NODES = 20_000
_PATH_NODES = 12


@dataclass(frozen=True)
class GaussHermite:
    """Adaptive Gauss-Hermite quadrature, for random effects that fall into small independent groups.

    `nodes` are used for each effect of a group; one node is the Laplace approximation.
    """

    nodes: int = 15

    def _objective(self, program: Program, structure: Structure) -> Laplace:
        return _Quadrature(program, structure, self.nodes)


@dataclass(frozen=True)
class ImportanceSampling:
    """Importance sampling from the Laplace approximation's normal, in antithetic pairs.

    The same draws serve all parameter values, so the objective is smooth. Vary `seed` to see its error.
    """

    draws: int = 1000
    seed: int = 0

    def _objective(self, program: Program, structure: Structure) -> Laplace:
        return _Sampled(program, structure, self.draws, self.seed)


class _Corrected(Laplace):
    def log_correction(self, inner: Inner, x: Array, u: Array, entries: Array, value: Array) -> Array:
        raise NotImplementedError

    def hessian_products(self, inputs: MarginalInputs, x: Array, u: Array, dx: Array) -> Array:
        raise ModelError(
            'With `integration`, the Hessian comes from exact gradients: leave out `hessian="exact"`.'
        )

    def bind(self, inputs: MarginalInputs) -> Evaluate:
        inner = self.inner(inputs)

        def total(x: Array, u: Array, entries: Array) -> Array:
            value = _value(inner)(x, u)
            logdet = inner.factor(entries).logdet
            return (
                value + logdet / 2 - log_normaliser(inner) - self.log_correction(inner, x, u, entries, value)
            )

        def evaluate(x: Array, u: Array) -> tuple[Array, Array, Array]:
            mode = find_mode(inner, x, u)
            u = mode.u + mode.direction
            value, (in_x, in_u, weights) = jax.value_and_grad(total, (0, 1, 2))(x, u, inner.given(x)(u)[2])
            with_x, with_u = inner.gradient_with(x, u, weights)
            _, own_x, own_u = inner.joint.value_and_gradient(x, u)
            adjoint = inner.solve(mode.factor, in_u + with_u - own_u)
            gradient = in_x + with_x - own_x - inner.joint.cross_product(x, u, adjoint)
            return jnp.where(mode.status == FOUND, value, jnp.nan), gradient, u

        return evaluate


class _Sampled(_Corrected):
    def __init__(self, program: Program, structure: Structure, draws: int, seed: int) -> None:
        super().__init__(program, structure)
        if draws < 2:
            raise ModelError(f"Importance sampling needs at least 2 draws, not {draws}.")
        self.pairs, self.seed = -(-draws // 2), seed
        self.key += f" sampled {self.pairs} {seed}"

    def log_correction(self, inner: Inner, x: Array, u: Array, entries: Array, value: Array) -> Array:
        factor = inner.factor(entries)

        def log_weights(key: Array) -> Array:
            z = jax.random.normal(key, u.shape)
            move = inner.masked(inner.plan.colour_noise(inner.tables.plan, factor, z))
            pairs = move[inner.tables.rows] * move[inner.tables.cols] * entries
            parabola = jnp.sum(jnp.where(inner.on_diagonal, 0.5, 1.0) * pairs)
            return value + parabola - jax.vmap(_value(inner), (None, 0))(x, jnp.stack([u + move, u - move]))

        weights = jax.lax.map(log_weights, jax.random.split(jax.random.key(self.seed), self.pairs))
        return jax.nn.logsumexp(weights) - np.log(weights.size)


class _Quadrature(_Corrected):
    def __init__(self, program: Program, structure: Structure, nodes: int) -> None:
        super().__init__(program, structure)
        size = structure.plan.size
        blocks = np.arange(size)[None] if structure.plan.blocks is None else structure.plan.blocks
        width = blocks.shape[1]
        if not 1 <= nodes <= 100:
            raise ModelError(f"Gauss-Hermite quadrature takes from 1 to 100 nodes, not {nodes}.")
        if width > 20 or nodes**width > _MOST_NODES:
            raise ModelError(
                f"Gauss-Hermite quadrature needs small independent groups, but here {width:,} random effects are "
                f"linked, and {nodes} nodes for each is over {_MOST_NODES:,} in all. Use fewer nodes or "
                "`ad.ImportanceSampling`."
            )
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        grid = np.indices((nodes,) * width).reshape(width, -1).T
        self.points, self.log_weights = points[grid], np.log(weights / weights.sum())[grid].sum(axis=1)
        self.blocks = blocks
        self.places = np.argsort(np.where(blocks < 0, size, blocks).ravel())[:size]
        rows, cols = (self.places[each] for each in (structure.colouring.rows, structure.colouring.cols))
        self.entries = np.full((len(blocks), width, width), len(rows))
        for a, b in ((rows, cols), (cols, rows)):
            self.entries[a // width, a % width, b % width] = np.arange(len(rows))
        self.key += (
            f" quadrature {nodes} {hashlib.sha256(blocks.tobytes() + self.entries.tobytes()).hexdigest()}"
        )

    def log_correction(self, inner: Inner, x: Array, u: Array, entries: Array, value: Array) -> Array:
        used = (self.blocks >= 0) & inner.integrated[self.blocks]
        padding = (self.blocks < 0)[:, :, None] * np.eye(self.blocks.shape[1])
        matrices = jnp.append(entries, 0.0)[self.entries] + padding
        roots = jnp.linalg.inv(jnp.linalg.cholesky(matrices))
        fractions, shares = np.polynomial.legendre.leggauss(_PATH_NODES)
        slope = _slope(inner)

        def log_ratios(point: Array) -> Array:
            # The objective is one sum, but its gradient is by group: each group's rise is a path integral of it.
            z = jnp.where(used, point, 0.0)
            moves = jnp.where(used, jnp.einsum("gji,gj->gi", roots, z), 0.0)
            slopes = jax.vmap(lambda t: slope(x, u + t * moves.ravel()[self.places]))((fractions + 1) / 2)
            rises = jnp.sum((shares / 2 @ slopes)[self.blocks] * moves, axis=1)
            return jnp.sum(z**2, axis=1) / 2 - rises

        ratios = jax.lax.map(log_ratios, self.points)
        return jax.nn.logsumexp(ratios + self.log_weights[:, None], axis=0).sum()


def _value(inner: Inner) -> Callable[[Array, Array], Array]:
    @jax.custom_vjp
    def value(x: Array, u: Array) -> Array:
        return inner.joint.value(x, u)

    def forward(x: Array, u: Array) -> tuple[Array, Any]:
        result, *gradients = inner.joint.value_and_gradient(x, u)
        return result, gradients

    value.defvjp(forward, lambda gradients, weight: tuple(weight * each for each in gradients))
    return value


def _slope(inner: Inner) -> Callable[[Array, Array], Array]:
    def plain(x: Array, u: Array) -> Array:
        return inner.joint.value_and_gradient(x, u)[2]

    def backward(point: tuple[Array, Array], weight: Array) -> tuple[Array, ...]:
        x, u = point
        return tuple(
            each[0] for each in inner.joint.hessian_products(x, u, jnp.zeros((1, len(x))), weight[None])
        )

    slope = jax.custom_vjp(plain)
    slope.defvjp(lambda x, u: (plain(x, u), (x, u)), backward)
    return slope
