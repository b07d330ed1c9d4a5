"""Profiles against closed forms and the albacore interval."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from peer_files import Numbers
from scipy import optimize, stats

import admbpy as ad
from admbpy.xla.compiled import compilations


class Albacore(ad.Model):
    catch = ad.Data("year")
    index = ad.Data("year")
    r = ad.Parameter(0.35, lower=0)
    K = ad.Parameter(300, lower=0)
    q = ad.Parameter(0.25, lower=0)
    sigma = ad.Parameter(0.1, lower=0)

    def procedure(self):
        def step(biomass, catch):
            after, penalty = ad.posfun(biomass + self.r * biomass * (1 - biomass / self.K) - catch, 1.0)
            return after, (biomass, penalty)

        _, (biomass, penalty) = jax.lax.scan(step, self.K, self.catch)
        self.observe("index", ad.LogNormal(jnp.log(self.q * biomass), self.sigma))
        self.penalty("floor", 1000 * penalty)
        self.report("MSY", self.r * self.K / 4)
        self.report("B", biomass, "year")


@pytest.mark.parametrize("engine", ["tape", "xla"])
def test_albacore(peer_cases, engine):
    dat = Numbers(peer_cases / "albacore/albacore.dat")
    year, catch, index = dat.take(dat.count(), 3).T
    fit = Albacore(catch=pd.Series(catch, year.astype(int)), index=index).fit(engine=engine)
    before = compilations.total()
    capacity = fit.profile("K").interval()
    assert compilations.total() == before
    assert fit.profile("MSY").interval() == pytest.approx((15.464, 21.165), abs=6e-4)
    # The first biomass is K, held by a multiplier instead of directly.
    assert fit.profile("B", 1967).interval() == pytest.approx(capacity, rel=1e-5)
    assert compilations.total() == before + (engine == "xla")


class Means(ad.Model):
    """Two samples of known spread, so every profile is known."""

    a = ad.Data(3)
    b = ad.Data("group")
    mean = ad.Parameter(1.0, lower=0)
    level = ad.Parameter(1.0)
    effect = ad.Parameter(0.0, "group", sum_to_zero=True)

    def procedure(self):
        self.observe("a", ad.Normal(self.mean, 1.0))
        self.observe("b", ad.Normal(self.level + self.effect, 1.0))
        self.report("ratio", self.level / self.mean)
        self.report("root", jnp.sqrt(self.mean + 1))
        self.report("constant", 2.0)


def means(a=4.0, **options):
    return Means(a=a + np.array([-1, 0, 1]), b=pd.Series([1.0, 2.0, 6.0], list("xyz"))).fit(**options)


SE = 3**-0.5


@pytest.mark.parametrize("level", [0.1, 0.95, 0.999999])
def test_any_level(level):
    assert means().profile("level").interval(level) == pytest.approx(
        stats.norm.interval(level, 3, SE), abs=1e-6
    )


@pytest.mark.parametrize("options", [{}, {"hessian": "none"}, {"optimizer": "lbfgs"}])
@pytest.mark.filterwarnings("ignore:.*jaxopt:DeprecationWarning")
def test_elements_including_the_one_that_balances(options):
    fit = means(**options)
    for name, label, centre in [("effect", "x", -2), ("effect[z]", None, 3)][
        : 1 if "optimizer" in options else 2
    ]:
        expected = stats.norm.interval(0.95, centre, (2 / 3) ** 0.5)
        assert fit.profile(name, label).interval() == pytest.approx(expected, abs=2e-5)


def fieller(top, bottom, level=0.95):
    k = stats.chi2.ppf(level, 1) * SE**2
    return np.sort(np.roots([bottom**2 - k, -2 * top * bottom, top**2 - k]))


def test_a_ratio_has_fiellers_interval_and_its_components():
    profile = means().profile("ratio", values=[0.5, 1.0])
    assert profile.interval() == pytest.approx(fieller(3, 4), abs=1e-5)
    table = profile.table()
    # At a ratio of 1 both means are 3.5.
    assert table.loc[1.0].to_dict() == pytest.approx({"total": 0.75, "a": 0.375, "b": 0.375}, abs=1e-4)
    assert list(table.index) == [0.5, 1.0]


def test_open_and_bound_sides_are_labelled():
    fit = means(0.8)
    with pytest.warns(ad.AdmbpyWarning, match="lower end .* set by a bound"):
        assert fit.profile("mean").interval() == pytest.approx((0, 0.8 + 1.959964 * SE))
    root = fit.profile("root")
    with pytest.warns(ad.AdmbpyWarning, match="lower end .* set by a bound"):
        assert root.interval() == pytest.approx((1, (1.8 + 1.959964 * SE) ** 0.5), abs=1e-5)
    ratio = fit.profile("ratio")
    with pytest.warns(ad.AdmbpyWarning, match="upper end .* is open"):
        assert ratio.interval() == pytest.approx((fieller(3, 0.8)[1], np.inf), abs=1e-5)
        assert ratio.sides() == ("found", "open")
    assert "inf (open)" in repr(ratio)
    assert ratio.sides(0.5) == ("found", "found")


def test_an_estimate_on_its_bound():
    with pytest.warns(ad.AdmbpyWarning):
        lower, upper = means(-0.5).profile("mean").interval()
    assert (lower, upper) == pytest.approx((0, -0.5 + np.sqrt(0.25 + 3.841459 / 3)), abs=1e-6)


def test_fixed_values_carry_over_and_can_be_profiled():
    fit = means(fixed={"mean": 2.0})
    assert fit.profile("ratio").interval() == pytest.approx(stats.norm.interval(0.95, 1.5, SE / 2), abs=1e-5)
    profile = fit.profile("mean", values=[3, 4, 5])
    np.testing.assert_allclose(profile.table()["total"], [-4.5, -6, -4.5], atol=1e-8)
    with pytest.raises(ad.AdmbpyError, match="not estimated"):
        profile.interval()


@pytest.mark.parametrize(
    ("arguments", "values", "message"),
    [
        (["effect"], None, r'"effect\[x\]" to "effect\[z\]"'),
        (["effect", "w"], None, "no element labelled 'w'"),
        (["effect[w]"], None, "Name an element"),
        (["ration"], None, "ratio`"),
        (["constant"], None, "does not vary"),
        (["mean"], [-1], "outside the bounds"),
        (["mean"], [np.nan], "finite numbers"),
    ],
)
def test_mistakes(arguments, values, message):
    with pytest.raises(ad.AdmbpyError, match=message):
        means().profile(*arguments, values=values)


def wells(x):
    return (x**2 - 1) ** 2 * 2.2 + 0.4 * x


class Wells(ad.Model):
    x = ad.Parameter(1.0)
    y = ad.Parameter(1.0)

    def procedure(self):
        self.add_nll("wells", wells(self.x) + (self.y - self.x) ** 2)


def test_a_better_optimum_is_announced_and_returned():
    fit = Wells().fit()
    with pytest.warns(ad.AdmbpyWarning, match="better optimum"):
        profile = fit.profile("x")
    best = optimize.minimize_scalar(wells, (-1.5, -1, -0.5), tol=1e-12)
    assert isinstance(profile.better, ad.Fit) and profile.better.converged
    assert (profile.better.nll, profile.better.estimate("y")) == pytest.approx((best.fun, best.x), abs=1e-6)
    assert fit.estimate("x") > 0
    ends = np.sort(np.roots([2.2, 0, -4.4, 0.4, 2.2 - best.fun - 3.841459 / 2]))[[0, -1]]
    with pytest.warns(ad.AdmbpyWarning, match="separate modes"):
        assert profile.interval() == pytest.approx(ends, abs=1e-6)


class Groups(ad.Model):
    y = ad.Data("group")
    mean = ad.Parameter(0.0)
    sd = ad.Parameter(1.0, lower=0)
    u = ad.RandomEffect(0.0, "group")

    def procedure(self):
        self.process("u", ad.Normal(self.mean, self.sd))
        self.observe("y", ad.Normal(self.u, 1.0))
        self.report("variance", self.sd**2)
        self.report("first", self.u[0])


def test_random_effects():
    y = np.array([5.0, -1.0, 2.0, 7.5, 0.5, 3.0, -2.5, 4.0])
    fit = Groups(y=y).fit()

    def rise(mean, variance):
        return -stats.norm.logpdf(y, mean, np.sqrt(1 + variance)).sum() - fit.nll

    spread, variance = fit.profile("sd"), fit.profile("variance")
    assert variance.interval() == pytest.approx(np.square(spread.interval()), rel=1e-5)
    assert [rise(y.mean(), end) for end in variance.interval()] == pytest.approx([1.920729] * 2, abs=1e-4)
    table = spread.table(relative=False)
    np.testing.assert_allclose(table["total"], table[["u", "y", "random effects integral"]].sum(axis=1))

    with pytest.warns(ad.AdmbpyWarning, match="profiled at their mode"):
        first = fit.profile("first")
    for end in first.interval():
        # The mode is (mean + variance * y) / (1 + variance), which gives the mean for each variance.
        held = optimize.minimize_scalar(lambda v, end=end: rise(end * (1 + v) - v * y[0], v), bounds=(0, 100))
        assert held.fun == pytest.approx(1.920729, abs=1e-4)
    with pytest.raises(ad.AdmbpyError, match="integrated out"):
        fit.profile("u", 0)


def test_a_variance_estimated_as_zero_has_an_upper_limit():
    y = np.array([0.5, -0.1, 0.2, 0.7, 0.0, 0.3, -0.5, 0.4])
    with pytest.warns(ad.AdmbpyWarning, match="bound"):
        fit = Groups(y=y).fit()
        spread, variance = fit.profile("sd").interval(), fit.profile("variance").interval()
    upper = optimize.brentq(
        lambda v: -stats.norm.logpdf(y, y.mean(), np.sqrt(1 + v)).sum() - fit.nll - 1.920729, 0, 10
    )
    assert spread == pytest.approx((0, upper**0.5), abs=1e-5)
    assert variance == pytest.approx((0, upper), abs=1e-5)


class Vanishing(ad.Model):
    y = ad.Data(2)
    log_a = ad.Parameter(0.0)
    b = ad.Parameter(0.0)

    def procedure(self):
        self.observe("y", ad.Normal(jnp.stack([jnp.exp(self.log_a), self.b]), 1.0))


@pytest.mark.parametrize("first", [1.0, -0.5])
@pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")
def test_a_log_parameter_is_open_below_even_if_it_has_run_away(first):
    reach = np.sqrt(3.841459 + min(first, 0) ** 2)
    profile = Vanishing(y=[first, 0.0]).fit().profile("log_a")
    assert profile.interval() == pytest.approx((-np.inf, np.log(first + reach)), abs=1e-5)
    assert profile.sides() == ("open", "found")
