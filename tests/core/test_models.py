"""What a model can declare, against closed forms."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import admbpy as ad
from admbpy.xla.compiled import compilations

RNG = np.random.default_rng(1)
TABLE = pd.DataFrame(RNG.normal([1, 2, 2, 4], 0.5, (8, 4)), index=range(2000, 2008), columns=list("abcd"))
MEANS = TABLE.mean().to_numpy()


class Groups(ad.Model):
    y = ad.Data("year", "area")
    mean = ad.Parameter(0.0, "area")

    def procedure(self):
        self.observe("y", ad.Normal(self.mean, 0.5), by="area")
        self.report("fitted", jnp.broadcast_to(self.mean, self.y.shape), "year", "area")


def groups(**members):
    return type("Groups", (Groups,), members)(y=TABLE)


def test_results_carry_labels():
    fit = Groups(y=TABLE).fit()
    assert list(fit.summary("mean").index) == list("abcd")
    assert fit.summary().loc["fitted[2003, b]", "estimate"] == pytest.approx(MEANS[1])
    assert fit.components["y[c]"] == pytest.approx(-stats.norm.logpdf(TABLE.c, MEANS[2], 0.5).sum())
    assert sum(fit.components.values()) == pytest.approx(fit.nll)
    assert "mean[d]" in str(fit) and "mean[d]" in fit._repr_html_()
    np.testing.assert_allclose(fit.covariance(), np.eye(4) * 0.25 / 8, atol=1e-14)
    assert fit.correlation("mean", "fitted").loc["mean[a]", "fitted[2001, a]"] == pytest.approx(1)


def test_a_fit_cannot_be_changed():
    fit = Groups(y=TABLE).fit()
    with pytest.raises(AttributeError):
        fit.nll = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.estimate("mean")[0] = 0
    with pytest.raises(TypeError):
        fit.components["y[a]"] = 0


def test_fixed_elements_by_label_mask_or_phase():
    expected = [MEANS[0], 7, *MEANS[2:]]
    for fit in (
        Groups(y=TABLE).fit(fixed={"mean": {"b": 7}}),
        Groups(y=TABLE).fit(fixed={"mean": [np.nan, 7, np.nan, np.nan]}),
        Groups(y=TABLE).fit(fixed={"mean": pd.Series({"b": 7})}),
        groups(mean=ad.Parameter(7, "area", phase=[1, -1, 2, 3])).fit(),
    ):
        np.testing.assert_allclose(fit.estimate("mean"), expected)
        assert fit.se("mean")[1] == 0 and fit.aic == 2 * fit.nll + 6


def test_everything_fixed_just_evaluates():
    fit = Groups(y=TABLE).fit(fixed={"mean": 2})
    assert fit.converged and fit.nll == pytest.approx(-stats.norm.logpdf(TABLE, 2, 0.5).sum())


def test_tied_elements_share_an_estimate_and_one_prior():
    fit = groups(mean=ad.Parameter(0, "area", tie=[0, 1, 1, 2], prior=ad.Normal(0, 1))).fit()
    shared = TABLE[["b", "c"]].sum().sum() / 0.25 / (16 / 0.25 + 1)
    np.testing.assert_allclose(fit.estimate("mean")[1:3], shared)
    np.testing.assert_allclose(fit.se("mean")[1:3], (16 / 0.25 + 1) ** -0.5)


def test_a_sum_to_zero_vector_has_one_free_value_fewer():
    fit = groups(mean=ad.Parameter(0, "area", sum_to_zero=True)).fit()
    np.testing.assert_allclose(fit.estimate("mean"), MEANS - MEANS.mean())
    np.testing.assert_allclose(fit.covariance(), (np.eye(4) - 1 / 4) * 0.25 / 8)
    assert fit.aic == 2 * fit.nll + 6


def test_bounds_by_element_and_intervals_within_them():
    with pytest.warns(ad.AdmbpyWarning, match=r"`mean\[d\]` is on its upper bound"):
        fit = groups(
            mean=ad.Parameter(1.5, "area", lower=[0.9, -np.inf, 0, 0], upper=[np.inf, 2.6, 2.4, 3])
        ).fit()
    estimate, half = fit.estimate("mean"), 1.959963984540054 * fit.se("mean")
    lower, upper = fit.interval("mean")
    assert lower[0] == pytest.approx(0.9 + (estimate[0] - 0.9) * np.exp(-half[0] / (estimate[0] - 0.9)))
    assert upper[1] == pytest.approx(2.6 - (2.6 - estimate[1]) * np.exp(-half[1] / (2.6 - estimate[1])))
    share = estimate[2] / 2.4
    logit = np.log(share / (1 - share)) + half[2] / 2.4 / share / (1 - share)
    assert upper[2] == pytest.approx(2.4 / (1 + np.exp(-logit)))
    np.testing.assert_allclose(fit.interval("mean", symmetric=True), (estimate - half, estimate + half))


class Survey(ad.Model):
    index = ad.Data("year")
    cv = ad.Data("year")
    effort = ad.Data("year")
    q = ad.Parameter(1.0, lower=0)
    extra = ad.Parameter(0.1, lower=0)

    def procedure(self):
        self.observe(
            "index", ad.LogNormal(jnp.log(self.q * self.effort), jnp.sqrt(self.cv**2 + self.extra**2))
        )


class RawSurvey(Survey):
    def procedure(self):
        variance = self.cv**2 + self.extra**2
        squares = (jnp.log(self.index) - jnp.log(self.q * self.effort)) ** 2
        self.add_nll("index", jnp.nansum(jnp.log(variance) + squares / variance) / 2)


@pytest.mark.parametrize("model", [Survey, RawSurvey])
def test_inputs_align_by_label_and_gaps_do_not_harm_derivatives(model):
    effort = pd.Series([1.0, 2, 3, 4, 5, 6], index=range(2000, 2006))
    index = pd.Series([11.0, 2, 9, 3], index=[2005, 2000, 2002, 2003])
    cv = pd.Series(0.1, index=index.index)
    if model is RawSurvey:
        index, cv = index.reindex(effort.index), cv.reindex(effort.index)
    fit = model(index=index, cv=cv, effort=effort[::-1]).fit()
    ratios = np.log(index / effort).dropna()
    assert fit.estimate("q") == pytest.approx(np.exp(ratios.mean()))
    assert fit.estimate("extra") == pytest.approx(np.sqrt(ratios.var(ddof=0) - 0.01))


def test_new_data_phases_and_fixed_values_compile_nothing():
    Groups(y=TABLE).fit()
    before = compilations.total()
    other = (2 * TABLE).set_axis(range(1950, 1958))
    other.iloc[0, 0] = np.nan
    np.testing.assert_allclose(Groups(y=other).fit().estimate("mean"), other.mean())
    Groups(y=TABLE).replace(y=other.to_numpy()).fit(fixed={"mean": {"a": 1}})
    groups(mean=ad.Parameter(1.0, "area", phase=[1, 2, 3, 3], lower=-5)).fit()
    assert compilations.total() == before


SHIFT = {"by": 0.0}


class Shifted(ad.Model):
    y = ad.Data("n")
    mean = ad.Parameter(0.0)
    sd = 1.0

    def procedure(self):
        self.observe("y", ad.Normal(self.mean + SHIFT["by"], self.sd))


def test_a_changed_global_or_attribute_is_never_fitted_from_a_stale_trace(monkeypatch):
    model = Shifted(y=[1.0, 3.0])
    assert model.fit().estimate("mean") == pytest.approx(2)
    monkeypatch.setitem(SHIFT, "by", 5.0)
    assert model.fit().estimate("mean") == pytest.approx(-3)
    model.sd = 2.0
    assert model.fit().se("mean") == pytest.approx(np.sqrt(2))
    assert pickle.loads(pickle.dumps(model)).fit().se("mean") == pytest.approx(np.sqrt(2))


class Pythonic(ad.Model):
    y = ad.Data("year")
    weights = ad.Data("year")
    repeats = ad.Data()
    form = ad.Data(default="plain")
    ahead = ad.Dimension(lambda data: data.labels("year") + 1)
    mean = ad.Parameter(0.0)
    late = ad.Parameter(0.0, phase=2)

    def procedure(self):
        chosen = np.flatnonzero(self.weights > 0)
        for _ in range(self.repeats):
            self.add_nll("y", (self.y[chosen] - self.mean) ** 2 / 2)
        target = 1.0 if self.current_phase == 2 and self.form == "plain" else -1.0
        self.add_nll("late", (self.late - target) ** 2)
        self.report("years", self.ahead * 1.0, "ahead")


def test_python_may_use_the_values_of_data_and_phase():
    model = Pythonic(y=pd.Series([1.0, 2, 6], index=[2000, 2001, 2002]), weights=[1.0, 1, 0], repeats=2)
    fit = model.fit()
    assert (fit.estimate("mean"), fit.se("mean"), fit.estimate("late")) == pytest.approx((1.5, 0.5, 1))
    assert list(fit.summary("years").index) == [2001, 2002, 2003]
    before = compilations.total()
    assert model.replace(y=[3.0, 5, 0]).fit().estimate("mean") == pytest.approx(4)
    assert compilations.total() == before
    other = model.replace(weights=[0.0, 1, 1], form="other").fit()
    assert (other.estimate("mean"), other.estimate("late")) == pytest.approx((4, -1))


def test_the_limited_memory_optimiser_fits_thousands_of_parameters():
    class Many(ad.Model):
        counts = ad.Data("site")
        rate = ad.Parameter(1.0, "site", lower=0, upper=30)

        def procedure(self):
            self.observe("counts", ad.Poisson(self.rate))

    counts = RNG.integers(1, 40, 3000)
    with pytest.warns(ad.AdmbpyWarning, match="upper bounds"):
        fit = Many(counts=counts).fit(optimizer="lbfgs", hessian="none")
    assert fit.converged and np.isnan(fit.se("rate")).all()
    np.testing.assert_allclose(fit.estimate("rate"), np.minimum(counts, 30), rtol=1e-4)
