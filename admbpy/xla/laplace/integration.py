"""Better integrals than Laplace's, built on its mode and Hessian: quadrature and importance sampling.

Each is the Laplace value minus the log of a correction factor. Their derivatives are exact.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import ModelError
from admbpy.core.integration import GaussHermite, Integration
from admbpy.xla.bfgs import Evaluate
from admbpy.xla.laplace.curvature import Inner, MarginalInputs
from admbpy.xla.laplace.marginal import Laplace, log_normaliser
from admbpy.xla.laplace.mode import FOUND, find_mode
from admbpy.xla.laplace.structure import Structure
from admbpy.xla.program import Program

Array = jax.Array

_PATH_NODES = 12


def marginal_objective(program: Program, structure: Structure, integration: Integration | None) -> Laplace:
    """The objective with the random effects integrated out."""
    if integration is None:
        return Laplace(program, structure)
    if isinstance(integration, GaussHermite):
        return _Quadrature(program, structure, integration.nodes)
    return _Sampled(program, structure, 2 * integration.pairs, integration.seed)


class _Corrected(Laplace):
    """The factor is a product over groups of a sum over nodes: `log_terms` gives one node's logs, by group."""

    def nodes(self) -> Any:
        raise NotImplementedError

    def shape(self, inner: Inner, entries: Array) -> Any:
        """What places the nodes, from the entries of G."""
        raise NotImplementedError

    def log_terms(self, inner: Inner, node: Any, x: Array, u: Array, shape: Any) -> Array:
        raise NotImplementedError

    def hessian_products(self, inputs: MarginalInputs, x: Array, u: Array, dx: Array, count: Array) -> Array:
        raise ModelError(
            'With `integration` the Hessian is from exact gradients: leave out `hessian="exact"`.'
        )

    def memory(self, inputs: MarginalInputs, u: Array) -> Any:
        return u

    def bind(self, inputs: MarginalInputs) -> Evaluate:
        inner = self.inner(inputs)

        def evaluate(x: Array, u: Array) -> tuple[Array, Array, Array]:
            mode = find_mode(inner, x, u)
            u = mode.u + mode.direction
            joint, _, entries = inner.given(x)(u)
            (shape, logdet), pull = jax.vjp(lambda e: (self.shape(inner, e), inner.factor(e).logdet), entries)
            correction, (in_x, in_u, in_shape) = self._correction(inner, (x, u, shape))
            with_x, with_u = inner.gradient_with(x, u, pull((jax.tree.map(jnp.negative, in_shape), 0.5))[0])
            gradient = (
                with_x - in_x - inner.joint.cross_product(x, u, inner.solve(mode.factor, with_u - in_u))
            )
            value = joint + logdet / 2 - log_normaliser(inner) - correction
            return jnp.where(mode.status == FOUND, value, jnp.nan), gradient, u

        return evaluate

    def _correction(self, inner: Inner, point: tuple[Any, ...]) -> tuple[Array, Any]:
        """Its log, and the gradient of that, in two passes so that memory does not grow with the nodes."""
        terms = jax.lax.map(lambda node: self.log_terms(inner, node, *point), self.nodes())

        def add(total: Any, item: Any) -> tuple[Any, None]:
            node, shares = item
            part = jax.grad(lambda point: jnp.sum(shares * self.log_terms(inner, node, *point)))(point)
            # A node so far out that the model overflows has no weight, and must not bring in a NaN.
            part = jax.tree.map(lambda each: jnp.where(shares.any(), each, 0.0), part)
            return jax.tree.map(jnp.add, total, part), None

        zeros = jax.tree.map(jnp.zeros_like, point)
        gradient, _ = jax.lax.scan(add, zeros, (self.nodes(), jax.nn.softmax(terms, axis=0)))
        return jax.nn.logsumexp(terms, axis=0).sum(), gradient


class _Sampled(_Corrected):
    def __init__(self, program: Program, structure: Structure, draws: int, seed: int) -> None:
        super().__init__(program, structure)
        self.draws, self.seed = draws, seed
        self.key += f" sampled {self.draws} {seed}"

    def nodes(self) -> Array:
        return jnp.arange(self.draws)

    def shape(self, inner: Inner, entries: Array) -> Any:
        return inner.factor(entries), entries

    def log_terms(self, inner: Inner, node: Array, x: Array, u: Array, shape: Any) -> Array:
        factor, entries = shape
        z = jax.random.normal(jax.random.fold_in(jax.random.key(self.seed), node // 2), u.shape)
        move = inner.masked(inner.plan.colour_noise(inner.tables.plan, factor, z * (1 - 2 * (node % 2))))
        pairs = move[inner.tables.rows] * move[inner.tables.cols] * entries
        parabola = jnp.sum(jnp.where(inner.on_diagonal, 0.5, 1.0) * pairs)
        centre, end = jax.vmap(inner.joint.value, (None, 0))(x, jnp.stack([u, u + move]))
        return (centre + parabola - end - np.log(self.draws))[None]


class _Quadrature(_Corrected):
    def __init__(self, program: Program, structure: Structure, nodes: int) -> None:
        super().__init__(program, structure)
        size = structure.plan.size
        blocks = np.arange(size)[None] if structure.plan.blocks is None else structure.plan.blocks
        width = blocks.shape[1]
        self.points, self.log_weights = GaussHermite(nodes).grid(width)
        self.blocks = blocks
        self.places = np.argsort(np.where(blocks < 0, size, blocks).ravel())[:size]
        rows, cols = (self.places[each] for each in (structure.colouring.rows, structure.colouring.cols))
        self.entries = np.full((len(blocks), width, width), len(rows))
        for a, b in ((rows, cols), (cols, rows)):
            self.entries[a // width, a % width, b % width] = np.arange(len(rows))
        self.key += (
            f" quadrature {nodes} {hashlib.sha256(blocks.tobytes() + self.entries.tobytes()).hexdigest()}"
        )

    def nodes(self) -> Any:
        return self.points, self.log_weights

    def shape(self, inner: Inner, entries: Array) -> Array:
        padding = (self.blocks < 0)[:, :, None] * np.eye(self.blocks.shape[1])
        matrices = jnp.append(entries, 0.0)[self.entries] + padding
        # One block at a time: batched LAPACK calls that run side by side can deadlock on JAX 0.10.
        return jax.lax.map(lambda matrix: jnp.linalg.inv(jnp.linalg.cholesky(matrix)), matrices)

    def log_terms(self, inner: Inner, node: Any, x: Array, u: Array, shape: Array) -> Array:
        point, log_weight = node
        used = (self.blocks >= 0) & inner.integrated[self.blocks]
        z = jnp.where(used, point, 0.0)
        moves = jnp.where(used, jnp.einsum("gji,gj->gi", shape, z), 0.0)
        # The objective is one sum, but its gradient is by group: each group's rise is a path integral of it.
        fractions, shares = np.polynomial.legendre.leggauss(_PATH_NODES)
        path = u + (fractions[:, None] + 1) / 2 * moves.ravel()[self.places]
        slopes = shares / 2 @ jax.vmap(jax.grad(inner.joint.value, 1), (None, 0))(x, path)
        return log_weight + jnp.sum(z**2 / 2 - slopes[self.blocks] * moves, axis=1)
