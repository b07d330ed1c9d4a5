"""Each sparse path against dense algebra, and what is said when the inner problem is unsound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import admbpy as ad
from admbpy.core.backend import Request
from admbpy.model.model_problem import problem_of
from admbpy.results.result import record_of
from admbpy.search.phases import Settings, surface_for
from admbpy.xla.laplace import structure
from admbpy.xla.laplace.mode import FOUND, find_mode
from admbpy.xla.patterns import Pattern, Sparsity


class Network(ad.Model):
    """Counts on the edges of a graph, so that the Hessian has that graph's pattern."""

    counts = ad.Data("edge")
    ends = ad.Data("edge", 2)
    a = ad.Parameter(0.3)
    b = ad.Parameter(0.7)
    u = ad.RandomEffect(lambda data: np.zeros(data.ends.max() + 1))

    def procedure(self):
        self.process("u", ad.Normal(0, jnp.exp(self.a)))
        self.observe(
            "counts", ad.Poisson(jnp.exp(self.b * self.u[self.ends[:, 0]] - self.u[self.ends[:, 1]]))
        )


def dense_laplace(counts, ends, a, b):
    design = np.zeros((len(ends), ends.max() + 1))
    np.add.at(design, (np.arange(len(ends))[:, None], ends), [b, -1])
    u = np.zeros(design.shape[1])
    for _ in range(25):
        mean = np.exp(design @ u)
        hessian = design.T * mean @ design + np.exp(-2 * a) * np.eye(len(u))
        u -= np.linalg.solve(hessian, design.T @ (mean - counts) + np.exp(-2 * a) * u)
    joint = -stats.norm.logpdf(u, 0, np.exp(a)).sum() - stats.poisson.logpmf(counts, mean).sum()
    return joint + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2


def pairs(a, b):
    return np.column_stack([np.ravel(each) for each in np.broadcast_arrays(a, b)])


LINE, GRID, WIDE = np.arange(120), np.arange(144).reshape(12, 12), np.arange(120).reshape(6, 20)
GRAPHS = {
    "diagonal": pairs(LINE, LINE),
    "block diagonal": np.vstack([pairs(LINE[::3], LINE[1::3]), pairs(LINE[1::3], LINE[2::3])]),
    "banded": np.vstack([pairs(LINE[1:], LINE[:-1]), pairs(LINE[2:], LINE[:-2])]),
    "block tridiagonal": np.vstack([pairs(WIDE[1:], WIDE[:-1]), pairs(WIDE[:, 1:], WIDE[:, :-1])]),
    "bordered": pairs(LINE[:3, None], LINE[3:]),
    "sparse": np.vstack([pairs(GRID[1:], GRID[:-1]), pairs(GRID[:, 1:], GRID[:, :-1])]),
    "dense": pairs(LINE[:9, None], LINE[:9]),
}


@pytest.mark.parametrize("kind", GRAPHS)
def test_each_factorisation_gives_the_dense_value_and_gradient(kind, monkeypatch):
    plan = structure.plan_cholesky
    if kind in ("sparse", "block tridiagonal"):  # At this size another kind would be cheaper.
        monkeypatch.setattr(structure, "plan_cholesky", lambda *pattern: plan(*pattern, kind=kind))
    rng = np.random.default_rng(len(kind))
    ends = rng.permutation(GRAPHS[kind].max() + 1)[GRAPHS[kind]]
    counts = rng.poisson(2.0, len(ends))
    problem = problem_of(Network(counts=counts, ends=ends))
    u = problem.random.start
    surface = surface_for(
        problem, problem.stage(1, True, None, u), np.ones(2, bool), u == 0, Settings(engine="xla")
    )
    assert surface.backend.objective.structure.plan.kind == kind
    for x in rng.uniform(-0.8, 0.8, (2, 2)):
        point = surface.at(x, rng.normal(0, 3, len(u)))
        assert point.value == pytest.approx(dense_laplace(counts, ends, *x), abs=1e-8)
        sides = [[dense_laplace(counts, ends, *(x + s * h)) for s in (1, -1)] for h in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(point.gradient, np.subtract(*np.transpose(sides)) / 2e-5, atol=1e-5)


class Layered(ad.Model):
    """A cheap term that needs many colours, beside a dear one that needs one."""

    counts = ad.Data("visit", "site")
    a = ad.Parameter(0.3)
    b = ad.Parameter(0.7)
    u = ad.RandomEffect(0.0, "site")

    def procedure(self):
        self.process("u", ad.Normal(0, jnp.exp(self.a)))
        self.observe("counts", ad.Poisson(jnp.exp(self.b * self.u + TREND[:, None])))
        self.add_nll("totals", jnp.cosh(self.a * self.u.reshape(-1, 13).sum(1)))


TREND = np.linspace(-1, 1, 30)


def test_terms_coloured_apart_give_the_dense_value_gradient_and_errors():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(0, 0.7, 65) + TREND[:, None]))
    sums = np.kron(np.eye(5), np.ones(13))

    def dense(a, b):
        u = np.zeros(65)
        for _ in range(30):
            mean, total = np.exp(b * u + TREND[:, None]), a * sums @ u
            hessian = np.diag(b**2 * mean.sum(0) + np.exp(-2 * a)) + a**2 * sums.T * np.cosh(total) @ sums
            slope = b * (mean - counts).sum(0) + np.exp(-2 * a) * u + a * np.sinh(total) @ sums
            u -= np.linalg.solve(hessian, slope)
        joint = -stats.norm.logpdf(u, 0, np.exp(a)).sum() - stats.poisson.logpmf(counts, mean).sum()
        return joint + np.cosh(total).sum() + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2, hessian

    fit = Layered(counts=counts).fit(fixed={"a": 0.3}, engine="xla")
    assert sorted(count for _, count in record_of(fit).optimum.backend.objective.structure.parts) == [1, 13]
    b, h = fit.estimate("b"), 1e-4
    (below, _), (value, _), (above, _) = (dense(0.3, b + step) for step in (-h, 0, h))
    assert fit.converged and fit.nll == pytest.approx(value, abs=1e-8)
    assert above - below == pytest.approx(0, abs=1e-8)
    assert fit.se("b") == pytest.approx(h / np.sqrt(above + below - 2 * value), rel=1e-3)


class Robust(ad.Model):
    y = ad.Data("n")
    sd = ad.Parameter(5.0, lower=0)
    u = ad.RandomEffect(0.0, "n")

    def procedure(self):
        self.process("u", ad.Normal(0, self.sd))
        self.observe("y", ad.StudentT(3, self.u, 0.1))


Y = np.array([-6.0, -3, -1, 2, 4, 7])


def test_the_inner_search_survives_an_indefinite_start():
    fit = Robust(y=Y).fit()
    assert fit.converged and fit.estimate("sd") == pytest.approx(np.sqrt(np.mean(Y**2)), rel=1e-3)


def test_an_effect_that_is_never_used_is_named():
    with pytest.raises(
        ad.ModelError, match=r"does not depend on the random effects `spare\[0\]`, `spare\[1\]`"
    ):
        type("Spare", (Robust,), {"spare": ad.RandomEffect(0.0, 2)})(y=Y).fit()


def test_a_lost_entry_of_the_pattern_is_caught(monkeypatch):
    from scipy.sparse import eye_array

    class Linked(Robust):
        def procedure(self):
            self.process("u", ad.AR1(0.3, self.sd))
            self.observe("y", ad.Normal(self.u, 1.0))

    monkeypatch.setattr(
        Sparsity, "hessian", lambda _: Pattern("diagonal", eye_array(6, dtype=bool, format="csr"))
    )
    with pytest.warns(ad.AdmbpyWarning, match="disagrees with an exact product"):
        assert not Linked(y=Y).fit(engine="xla").converged


def test_a_large_dense_model_is_told_how_to_use_states():
    class Accumulated(Robust):
        def procedure(self):
            self.process("u", ad.Normal(0, self.sd))
            self.observe("y", ad.Normal(jax.lax.scan(lambda s, e: (s + e, s + e), 0.0, self.u)[1], 1.0))

    problem = problem_of(Accumulated(y=np.zeros(400)))
    with pytest.warns(ad.AdmbpyWarning, match="400 random effects is dense.*states"):
        assert problem.backend(
            problem.stage(1, True, None, None), Request(np.ones(problem.random.size, bool), engine="xla")
        ).structure


class Binary(ad.Model):
    successes = ad.Data("group")
    mean = ad.Parameter(0.0)
    sd = ad.Parameter(1.0, lower=0)
    u = ad.RandomEffect(0.0, "group")

    def procedure(self):
        self.process("u", ad.Normal(self.mean, self.sd))
        self.observe("successes", ad.Binomial(3, jax.nn.sigmoid(self.u)))


SUCCESSES = np.array([0, 0, 0, 1, 1, 2, 2, 3, 3, 3, 3, 3])


def integrated_nll(mean, sd):
    def density(u):
        return stats.binom.pmf(SUCCESSES, 3, special.expit(u)) * stats.norm.pdf(u, mean, sd)

    return -np.log(integrate.quad_vec(density, -30, 30, epsrel=1e-11)[0]).sum()


@pytest.mark.parametrize(
    ("integration", "tolerance"),
    # The sampler's own error is about 0.03 here, and the Laplace approximation's 0.2.
    [(ad.GaussHermite(30), 1e-5), (ad.ImportanceSampling(4000), 0.1)],
)
@pytest.mark.parametrize("engine", ["tape", "xla"])
def test_better_integrals_match_numerical_integration(integration, tolerance, engine):
    fit = Binary(successes=SUCCESSES).fit(integration=integration, engine=engine)
    x = np.array([fit.estimate("mean"), fit.estimate("sd")])
    assert fit.converged and fit.nll == pytest.approx(integrated_nll(*x), abs=tolerance)
    slopes = [(integrated_nll(*(x + h)) - integrated_nll(*(x - h))) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(slopes, 0, atol=tolerance)
    assert (
        abs(Binary(successes=SUCCESSES).fit(fixed=dict(zip(("mean", "sd"), x, strict=True))).nll - fit.nll)
        > 0.1
    )


def test_an_old_factor_leads_to_the_same_mode_with_one_new_hessian():
    ends = GRAPHS["dense"]
    problem = problem_of(Network(counts=np.random.default_rng(0).poisson(2.0, len(ends)), ends=ends))
    x, u = problem.parameters.start, problem.random.start
    surface = surface_for(
        problem, problem.stage(1, True, x, u), np.ones(2, bool), u == 0, Settings(engine="xla")
    )

    inputs = jax.device_put(surface.backend.inputs)
    search = jax.jit(lambda *point: find_mode(surface.backend.objective.inner(inputs), *point))
    none = jax.jit(lambda: surface.backend.objective.inner(inputs).no_factor())()
    first = search(x, u, none)
    afresh, reused = search(x + 0.05, u, none), search(x + 0.05, first.u, first.factor)
    assert reused.status == afresh.status == FOUND and reused.steps == 1 < afresh.steps
    np.testing.assert_allclose(reused.u, afresh.u, atol=1e-7)
    np.testing.assert_allclose(reused.factor.logdet, afresh.factor.logdet, atol=1e-7)
