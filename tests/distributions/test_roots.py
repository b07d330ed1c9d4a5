"""The root finder, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from admbpy.core.errors import ModelError
from admbpy.model.roots import find_root


def baranov(F, biomass, M=0.2, exp=jnp.exp):
    return F / (F + M) * (1 - exp(-F - M)) * biomass


def test_catch_equation_for_all_years_at_once(jit):
    catch = np.array([0, 1e-9, 30, 90, 150, np.nan])
    found = jit(lambda catch: find_root(lambda F: baranov(F, 100) - catch, 0, 5))(catch)
    wanted = [brentq(lambda F, c=c: baranov(F, 100, exp=np.exp) - c, 0, 5, xtol=1e-30) for c in catch[:4]]
    assert_allclose(found, [*wanted, np.nan, np.nan], rtol=1e-13)


def test_derivatives_to_fourth_order(jit):
    def cube_root(a):
        return find_root(lambda x: x**3 - a, 0.0, a)

    fourth = jax.jacfwd(jax.jacfwd(jax.grad(jax.grad(cube_root))))
    assert_allclose(jit(fourth)(8.0), -80 / 81 * 8 ** (1 / 3 - 4), rtol=1e-12)


def test_fmsy_under_vmap(jit):
    def fmsy(r):
        return find_root(jax.grad(lambda F: F * jnp.exp(-F / r)), 0, 3)

    r = np.array([0.2, 0.7])
    assert_allclose(jit(jax.vmap(jax.value_and_grad(fmsy)))(r), [r, [1, 1]], rtol=1e-13)


def test_gradient_through_a_scan_with_a_year_of_no_catch(jit):
    def depletion(start):
        def year(biomass, catch):
            F = find_root(lambda F: biomass * -jnp.expm1(-F) - catch, 0, 5)
            return biomass * jnp.exp(-F), F

        return lax.scan(year, start, np.array([10, 0, 30]))[1].sum()

    assert_allclose(jit(jax.value_and_grad(depletion))(100.0), [np.log(100 / 60), 1 / 100 - 1 / 60])


def test_awkward_equations(jit):
    table = [
        (lambda x: jnp.arctan(x - 1), -50, 80, 1),  # Newton alone diverges.
        (lambda x: jnp.log(x - 1), 1 + 1e-15, 5, 2),  # Tiny first steps.
        (lambda x: jnp.sqrt(x) - 2, 0, 9, 4),  # An infinite slope.
        (lambda x: jnp.log(x) + 50, 0, 1e6, np.exp(-50)),  # An infinite value.
        (lambda x: (x - 1) ** 3, 0, 3, 1),  # No slope at the root.
        (lambda x: 1e-200 * (2 - x), 5, 0, 2),  # Falling, tiny, and the limits reversed.
        (lambda x: x - 5, 0, 5, 5),
        (lambda x: jnp.exp(x) - 1, -1, 700, 0),
        (lambda x: x**2 + 1, -1, 1, np.nan),
        (lambda x: 1 / (x - 0.3), 0, 1, np.nan),
        (lambda x: jnp.where(x > 0.3, 1.0, -1.0), 0, 1, np.nan),
    ]
    functions, lower, upper, roots = zip(*table, strict=True)
    found = jit(
        lambda: find_root(lambda x: jnp.stack([f(x[i]) for i, f in enumerate(functions)]), lower, upper)
    )()
    assert_allclose(np.delete(found, 7), np.delete(roots, 7), rtol=1e-13)
    assert abs(np.asarray(found)[7]) < 1e-15


def test_equations_that_share_unknowns_are_refused(jit):
    catch = np.array([10.0, 20.0])
    found = jit(lambda: find_root(lambda F: baranov(F, 100, M=0.2 + F.sum() - F) - catch, 0, 5))()
    assert np.isnan(found).all()


def test_mistakes_are_explained():
    with pytest.raises(ModelError, match="finite"):
        find_root(lambda x: x, 0, np.inf)
    with pytest.raises(ModelError, match="one equation for each element"):
        find_root(lambda x: x.sum(), np.zeros(2), 1)
