"""Bad fits say what is wrong, at the head of the printout, and keep what is still valid."""

import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad

X = np.linspace(1, 2, 30)
Y = 3 * X + 1 + np.random.default_rng(0).normal(0, 0.1, 30)
DESIGN = np.column_stack([X, np.ones(30)])
SLOPE, INTERCEPT = np.linalg.lstsq(DESIGN, Y)[0]
ERRORS = 0.1 * np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))


class Line(ad.Model):
    x = ad.Data("n")
    y = ad.Data("n")
    a = ad.Parameter(1.0)
    c = ad.Parameter(0.0)

    def slope(self):
        return self.a

    def procedure(self):
        self.observe("y", ad.Normal(self.slope() * self.x + self.c, 0.1))
        self.report("gradient", self.slope())
        self.report("double", 2 * self.a)
        self.report("constant", self.x.sum())


def troubled(model, **options):
    with pytest.warns(ad.AdmbpyWarning):
        fit = model(x=X, y=Y).fit(**options)
    head = " ".join(str(fit).split("\n\n")[0].split())
    assert all(problem in head for problem in fit.problems)
    assert ("NOT CONVERGED" in head) == (not fit.converged)
    return fit


def test_a_good_fit_is_least_squares():
    fit = Line(x=X, y=Y).fit()
    assert fit.converged and fit.problems == [] and str(fit).startswith("Line: converged\n")
    np.testing.assert_allclose([fit.estimate("a"), fit.estimate("c")], [SLOPE, INTERCEPT], rtol=1e-8)
    np.testing.assert_allclose([fit.se("a"), fit.se("c"), fit.se("constant")], [*ERRORS, 0], rtol=1e-10)


@pytest.mark.parametrize("hessian", ["exact", "differences"])
@pytest.mark.parametrize("combine", [jnp.add, jnp.multiply])
def test_a_flat_direction_is_named_and_the_rest_keep_their_errors(combine, hessian):
    class Confounded(Line):
        b = ad.Parameter(0.7)

        def slope(self):
            return combine(self.a, self.b)

    fit = troubled(Confounded, hessian=hessian)
    assert not fit.converged
    (problem,) = fit.problems
    assert "flat" in problem and "`a`, `b`" in problem and "`c`" not in problem
    assert fit.se("a") == fit.se("b") == fit.se("double") == np.inf
    np.testing.assert_allclose([fit.se("gradient"), fit.se("c")], ERRORS, rtol=1e-5)
    assert np.isnan(fit.covariance().loc["a", "c"])


def test_an_unused_parameter_is_named():
    fit = troubled(type("Spare", (Line,), {"spare": ad.Parameter(0.0, 2)}))
    assert not fit.converged and "`spare[0]`, `spare[1]`" in fit.problems[0]
    assert np.isinf(fit.se("spare")).all() and fit.se("a") == pytest.approx(ERRORS[0])


def test_a_parameter_that_runs_to_infinity_is_named():
    class Saturated(Line):
        def slope(self):
            return 2.9 * jnp.tanh(self.a)

    fit = troubled(Saturated)
    assert not fit.converged and "`a`" in fit.problems[0] and fit.se("a") == np.inf
    assert fit.se("c") == pytest.approx(0.1 / np.sqrt(30), rel=1e-3)


@pytest.mark.parametrize(
    ("declared", "bound"),
    [
        (ad.Parameter(1.0, upper=2), 2),
        (ad.Parameter(1.0, lower=0.5, upper=2), 2),
        (ad.Parameter(5.0, lower=4), 4),
    ],
)
def test_a_bound_is_named_and_the_rest_are_conditional_on_it(declared, bound):
    fit = troubled(type("Bounded", (Line,), {"a": declared}))
    assert fit.converged and fit.estimate("a") == bound and "`a` is on its" in fit.problems[0]
    assert np.isnan(fit.se("a")) and np.isnan(fit.se("double")) and fit.se("constant") == 0
    assert fit.estimate("c") == pytest.approx(np.mean(Y - bound * X))
    assert fit.se("c") == pytest.approx(0.1 / np.sqrt(30))


def test_a_bound_of_zero_is_reached_and_left():
    class Positive(Line):
        a = ad.Parameter(1.0, lower=0)

    with pytest.warns(ad.AdmbpyWarning, match=r"`a` is on its lower bound \(0\)"):
        assert Positive(x=-X, y=Y).fit().estimate("a") == 0
    for start in (0, 1e-30):
        fit = Positive(x=X, y=Y).fit(start={"a": start})
        assert fit.problems == [] and fit.estimate("a") == pytest.approx(SLOPE)


def test_a_start_on_a_bound_where_the_model_is_undefined_works():
    class Spread(Line):
        a = ad.Parameter(0.0, lower=0)

        def procedure(self):
            self.observe("y", ad.Normal(self.c, self.a))

    assert Spread(x=X, y=Y).fit().estimate("a") == pytest.approx(Y.std())


def test_a_budget_that_runs_out_is_reported():
    fit = troubled(Line, max_evaluations=2)
    assert not fit.converged and "budget of 2 evaluations" in fit.problems[0]


def test_a_start_on_a_saddle_is_left():
    class Squared(Line):
        a = ad.Parameter(0.0)

        def slope(self):
            return self.a**2

    fit = Squared(x=X, y=Y).fit()
    assert fit.converged and fit.estimate("gradient") == pytest.approx(SLOPE)


def test_an_active_penalty_is_reported():
    class Floored(Line):
        def slope(self):
            value, penalty = ad.posfun(self.a, 3.5)
            self.penalty("floor", 1000 * penalty)
            return value

    fit = troubled(Floored)
    assert not fit.converged and "penalty `floor` is active" in fit.problems[0]


def test_an_optimum_at_the_edge_of_nan_is_not_converged():
    class Edged(Line):
        def slope(self):
            return jnp.where(self.a < 2, self.a, jnp.nan)

    assert "stopped short" in troubled(Edged).problems[0]


def test_a_model_can_reject_its_own_optimum():
    class Wary(Line):
        def slope(self):
            self.doubt(self.a > 2, "The slope is too steep.")
            return self.a

    fit = troubled(Wary)
    assert not fit.converged and fit.problems == ["The slope is too steep."] and list(fit.components) == ["y"]
    assert Wary(x=2 * X, y=Y).fit().converged


def test_a_bound_that_is_only_a_local_minimum_is_left():
    class TwoValleys(ad.Model):
        a = ad.Parameter(10.0, lower=0, upper=20)

        def procedure(self):
            # The slope 3 (a - 0.2) (a - 1) (a + 1) is positive at the bound, and the lower valley is at 1.
            self.add_nll("f", 0.75 * self.a**4 - 0.2 * self.a**3 - 1.5 * self.a**2 + 0.6 * self.a)

    fit = TwoValleys().fit(start={"a": 0.05})
    assert fit.problems == [] and fit.estimate("a") == pytest.approx(1)
