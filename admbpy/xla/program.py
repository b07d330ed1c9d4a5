"""What the engine needs of a model: pure functions of parameters `x` and random effects `u`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

Array = jax.Array
Parts = Sequence[tuple[tuple[int, ...], int]]
"""Groups of an objective's terms, each with the number of successive directions that apply to it alone."""


class JointOutputs(NamedTuple):
    """`core.backend.Outputs`, as traced arrays."""

    components: Array
    reports: Array
    flags: Array
    faulty: Array


class Joint:
    """The joint negative log-likelihood for one set of inputs. Every method is traceable.

    A subclass supplies `value`, `outputs` and `reports`. The derivatives come from JAX unless it overrides
    them as well. Directions and weights carry a leading axis: `dx` is (k, n) and `du` is (k, q).
    """

    def value(self, x: Array, u: Array) -> Array:
        raise NotImplementedError

    def terms(self, x: Array, u: Array) -> list[Array]:
        """Scalars that sum to the value."""
        return [self.value(x, u)]

    def outputs(self, x: Array, u: Array) -> JointOutputs:
        raise NotImplementedError

    def reports(self, x: Array, u: Array) -> Array:
        return self.outputs(x, u).reports

    def some_reports(self, x: Array, u: Array, span: slice) -> Array:
        """The reported elements in `span`, if possible without the others, whose NaNs would spoil a reverse pass."""
        return self.reports(x, u)[span]

    def value_and_gradient(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        value, (in_x, in_u) = jax.value_and_grad(self.value, argnums=(0, 1))(x, u)
        return value, in_x, in_u

    def hessian_products(self, x: Array, u: Array, dx: Array, du: Array) -> tuple[Array, Array]:
        """The Hessian in (x, u) times each direction, as its x part and its u part."""
        return _push(lambda x, u: self.value_and_gradient(x, u)[1:], x, u, dx, du)

    def hessian_rows(self, x: Array, u: Array, dx: Array, count: Array) -> Array:
        """The Hessian in x alone times each row of `dx`. Only the first `count` rows need be computed."""
        return self.hessian_products(x, u, dx, jnp.zeros((len(dx), len(u))))[0]

    def split(self, x: Array, parts: Parts = ()) -> tuple["Joint", Any, Callable[[Any], Array]]:
        """Do the work that depends on x alone, once for all the derivatives in u.

        Returns the rest of the objective, the arrays that it takes in place of x, and a function that turns a
        gradient in those into one in x. The rest has `inner`, `laplace_gradient` and `cross_product`.
        With `parts`, each of its Hessian products is that of one part.
        """
        return self, x, lambda gradient: gradient

    def inner(self, x: Any) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        """For a fixed `x`, a function of (u, du) giving the value, gradient and Hessian products in u."""

        def evaluate(u: Array, du: Array) -> tuple[Array, Array, Array]:
            value, _, gradient = self.value_and_gradient(x, u)
            return value, gradient, self.hessian_products(x, u, jnp.zeros((len(du), len(x))), du)[1]

        return evaluate

    def laplace_gradient(self, x: Any, u: Array, du: Array, weights: Array) -> tuple[Any, Array]:
        """The gradient in x and in u of `value + sum over k of weights[k]' H_uu du[k]`."""

        def total(x: Any, u: Array) -> Array:
            value, _, products = self.inner(x)(u, du)
            return value + jnp.sum(weights * products)

        return jax.grad(total, argnums=(0, 1))(x, u)

    def cross_product(self, x: Array, u: Array, du: Array) -> Array:
        """`H_xu du` for one direction `du` of shape (q,)."""
        return self.hessian_products(x, u, jnp.zeros((1, len(x))), du[None])[0][0]

    def report_tangents(self, x: Array, u: Array, dx: Array, du: Array) -> Array:
        """The reports' Jacobian times each direction: (k, r)."""
        return _push(self.reports, x, u, dx, du)

    def report_pullbacks(self, x: Array, u: Array, weights: Array) -> tuple[Array, Array]:
        """Each row of `weights` (k, r) times the reports' Jacobian, as its x part and its u part."""
        return jax.vmap(jax.vjp(self.reports, x, u)[1])(weights)


class Program:
    """The code of a model, apart from its numbers. Whatever is compiled for it is shared by its `key`."""

    key: str
    """Equal only for programs that compute the same thing, in any process."""

    def bind(self, inputs: Any) -> Joint:
        """Call this outside a loop: work that depends on the inputs alone is done here, once."""
        raise NotImplementedError


def _push(function: Callable[[Array, Array], Any], x: Array, u: Array, dx: Array, du: Array) -> Any:
    return jax.vmap(lambda a, b: jax.jvp(function, (x, u), (a, b))[1])(dx, du)
