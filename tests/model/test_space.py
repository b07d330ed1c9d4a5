"""Meshes and Matérn fields, against the Matérn function itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import admbpy as ad
from admbpy.graph.interpreter import interpret

SQUARE = np.stack(np.meshgrid(*[np.linspace(0, 20, 21)] * 2), -1).reshape(-1, 2)


@pytest.mark.parametrize("anisotropy", [None, [0.5, 0.4]])
def test_the_field_has_the_range_and_sd_that_it_is_given(anisotropy):
    mesh, offsets = (
        ad.Mesh(SQUARE, spacing=0.7, margin=8),
        np.array([[0, 0], [3, 0], [0, 3], [3, 3], [-3, 3], [7, 0]]),
    )
    projection = mesh.project(10 + offsets).toarray()

    def pulled(weights):
        """The field is linear in its noise, so the slopes of its values give their covariance."""
        field = ad.Matern(mesh, 7.0, 2.0, anisotropy=anisotropy)
        return jax.vmap(jax.vjp(field.from_residual, jnp.zeros(len(mesh)))[1])(weights)[0]

    root, (a, b) = interpret(pulled, projection), anisotropy or (0.0, 0.0)
    H = np.array([[np.exp(a), b], [b, (1 + b * b) / np.exp(a)]])
    scaled = np.sqrt(8 * np.einsum("pi,ij,pj->p", offsets[1:], np.linalg.inv(H), offsets[1:])) / 7
    assert_allclose(root @ root[0], 4 * np.append(1, scaled * special.k1(scaled)), atol=0.12)


def test_the_density_is_that_of_its_own_draws_alone_and_over_years():
    mesh = ad.Mesh(SQUARE, spacing=9)
    x = np.random.default_rng(0).normal(size=(2, len(mesh)))

    def each(x):
        field = ad.Matern(mesh, 12.0, 1.5, anisotropy=[0.2, -0.3])
        years = ad.Separable(ad.AR1(0.6, 1.0), field)
        return (
            field.from_residual(jnp.eye(len(mesh))),
            field.log_density(x),
            years.log_density(x),
            field.from_residual(field.residual(x)),
        )

    root, alone, together, again = interpret(each, x)
    assert_allclose(alone, stats.multivariate_normal(cov=root.T @ root).logpdf(x), rtol=1e-9)
    both = stats.multivariate_normal(cov=np.kron([[1, 0.6], [0.6, 1]], root.T @ root))
    assert_allclose(together, both.logpdf(x.ravel()), rtol=1e-9)
    assert_allclose(again, x, atol=1e-9)


def test_bad_coordinates_are_named():
    mesh = ad.Mesh(SQUARE, spacing=5)
    with pytest.raises(
        ad.DataError, match=r"1 of the points lie outside the mesh. The first is row 1, at \(500.0"
    ):
        mesh.project([[3, 3], [500, 3]])
    with pytest.raises(ad.DataError, match="row 1 are missing"):
        ad.Mesh([[0, 0], [np.nan, 1], [1, 1]])
    with pytest.raises(ad.DataError, match="far too fine"):
        ad.Mesh(1000 * SQUARE, spacing=1)


class SurveyIndex(ad.Model):
    density, year_of, X = ad.Data("haul"), ad.Data("haul"), ad.Data("haul", "effect")
    mesh, A = ad.Data("node"), ad.Data("haul", "node")
    A_grid, X_grid = ad.Data("cell", "node"), ad.Data("cell", "effect")
    year = ad.Dimension(lambda data: np.unique(data.year_of))
    level, b = ad.Parameter(3.0, "year"), ad.Parameter(0.0, "effect")
    range, sd = ad.Parameter(30.0, lower=0), ad.Parameter(1.0, 2, lower=0)
    dispersion, power = ad.Parameter(10.0, lower=0), ad.Parameter(1.5, lower=1, upper=2)
    lasting, yearly = ad.RandomEffect(0.0, "node"), ad.RandomEffect(0.0, "year", "node")

    def procedure(self):
        self.process("lasting", ad.Matern(self.mesh, self.range, self.sd[0]))
        self.process("yearly", ad.Matern(self.mesh, self.range, self.sd[1]))
        fields, year = (
            (self.level[:, None] + self.lasting + self.yearly).T,
            np.searchsorted(self.year, self.year_of),
        )
        log_mean = self.X @ self.b + (self.A @ fields)[np.arange(len(year)), year]
        self.observe("density", ad.Tweedie(jnp.exp(log_mean), self.dispersion, self.power))
        self.report(
            "index", 4 * jnp.exp(self.X_grid @ self.b) @ jnp.exp(self.A_grid @ fields), "year", lower=0
        )


def test_the_index_of_pacific_cod_is_the_mean_over_its_fields(peer_cases):
    hauls, grid = (pd.read_csv(peer_cases / "pcod" / f"{name}.csv") for name in ("pcod", "grid"))
    places, depths = ["X", "Y"], ["depth_scaled", "depth_scaled2"]
    mesh = ad.Mesh(pd.concat([hauls, grid])[places], spacing=10, margin=20)
    data = {"A": mesh.project(hauls[places]), "A_grid": mesh.project(grid[places]), "mesh": mesh}
    model = SurveyIndex(
        density=hauls.density, year_of=hauls.year, X=hauls[depths], X_grid=grid[depths], **data
    )
    with pytest.warns(ad.AdmbpyWarning, match="`lasting`: the range is below the mesh's spacing of about 10"):
        fit = model.fit()  # The mesh is coarse so that the test is quick.
    table, plain = fit.summary("index", bias_correct=True), fit.summary("index")
    assert fit.converged and 1.4 < fit.estimate("power") < 1.6
    assert list(table.index) == sorted(set(hauls.year)) and (table.lower < table.estimate).all()
    # The index is convex in the fields, so its mean over them lies above its value at their mode.
    assert (table.estimate > plain.estimate).all()
    assert_allclose(table.se / table.estimate, plain.se / plain.estimate, rtol=0.3)
