"""The joint objective's Hessian G in the random effects, and the algebra on it, inside a traced program."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from admbpy.xla.laplace.structure import Structure, Tables
from admbpy.xla.primitives import materialised
from admbpy.xla.program import Program

Array = jax.Array


class MarginalInputs(NamedTuple):
    inputs: Any
    """The stage's own."""
    tables: Tables
    integrated: Any
    """Which effects are integrated out. G is the identity for the others, and they do not move."""


class Inner:
    """A joint objective with its structure, for one set of inputs."""

    def __init__(self, program: Program, structure: Structure, inputs: MarginalInputs) -> None:
        self.joint = program.bind(inputs.inputs)
        self.plan, self.tables, self.integrated = structure.plan, inputs.tables, inputs.integrated
        self._parts, self._reading = structure.parts, self.tables.whole
        self.seeds = self._reading.seeds([structure.colouring.count])
        self.on_diagonal = self.tables.rows == self.tables.cols
        self._live = _take(self.integrated, self.tables.rows) & _take(self.integrated, self.tables.cols)

    def split(self, x: Array) -> tuple["Inner", Any, Callable[[Any], Array]]:
        """As `Joint.split`."""
        rest = copy.copy(self)
        rest.joint, shared, pull = self.joint.split(x, self._parts)
        if self.tables.divided is not None:
            rest._reading = self.tables.divided
            rest.seeds = rest._reading.seeds([count for _, count in self._parts])
        return rest, shared, pull

    def given(self, x: Any) -> Callable[..., tuple[Array, Array, Any]]:
        """A function of u giving the value, the gradient and the entries of G's lower triangle."""
        evaluate = self.joint.inner(x)

        def at(u: Array, curvature: bool = True) -> tuple[Array, Array, Any]:
            value, gradient, products = evaluate(u, self.seeds if curvature else self.seeds[:0])
            return value, self.masked(gradient), self.entries(products) if curvature else None

        return at

    def entries(self, products: Array) -> Array:
        """From the Hessian's products with `seeds`."""
        source = self._reading.source
        stored = materialised(jnp.append(products, 0.0) if len(source) > 1 else products).ravel()
        first, *others = (_take(stored, places) for places in source)
        return jnp.where(self._live, sum(others, first), self.on_diagonal)

    def masked(self, vector: Array) -> Array:
        return jnp.where(self.integrated, vector, 0.0)

    def factor(self, entries: Array) -> Any:
        return self.plan.factor(self.tables.plan, entries)

    def no_factor(self) -> Any:
        """Of the right shapes, but with a NaN for its determinant."""
        shapes = jax.eval_shape(self.factor, jax.ShapeDtypeStruct(self.on_diagonal.shape, float))
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return zeros._replace(logdet=zeros.logdet + jnp.nan)

    def solve(self, factor: Any, vector: Array) -> Array:
        return self.plan.solve(self.tables.plan, factor, self.masked(vector))

    def selected_inverse(self, factor: Any) -> Array:
        """inv(G) at the entries; zero for effects that are held."""
        return jnp.where(self._live, self.plan.selected_inverse(self.tables.plan, factor), 0.0)

    def gradient_with(self, x: Any, u: Array, weights: Array) -> tuple[Any, Array]:
        """The gradient in x and u of the value plus the sum of `weights` times the entries of G."""
        spread = _take(
            materialised(jnp.append(jnp.where(self._live, weights, 0.0), 0.0)), self._reading.entry
        )
        return self.joint.laplace_gradient(x, u, self.seeds, materialised(spread.reshape(self.seeds.shape)))

    def mode_tangents(self, x: Array, u: Array, factor: Any, dx: Array) -> Array:
        """How the mode moves along each row of `dx`: -inv(G) H_ux dx, by the implicit function theorem."""
        products = self.joint.hessian_products(x, u, dx, jnp.zeros((len(dx), len(u))))[1]
        return -jax.vmap(lambda row: self.solve(factor, row))(products)


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
