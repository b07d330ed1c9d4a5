"""Every replicate is compared with the closed-form fit to its own data."""

import jax.numpy as jnp
import numpy as np
import pytest
from sweeps import cases

import admbpy as ad
from admbpy.xla.compiled import compilations

NAMES = ("level", "slope", "sd")
# Replicates stop within 1e-5 standard errors of their optimum, and these standard errors are below 1.
NEAR = {"atol": 2e-5, "rtol": 0}


def estimates(sweep, names=NAMES):
    return np.column_stack([sweep.values(name) for name in names])


@pytest.mark.parametrize("resample", ["parametric", "residual"])
def test_each_replicate_is_the_least_squares_fit(line, resample):
    bootstrap = line.bootstrap(300, seed=5, resample=resample)
    data = line.simulate(300, seed=5, resample=resample).values("y")
    assert bootstrap.converged.shape == (300,) and bootstrap.converged.all() and not bootstrap.problems
    assert bootstrap.values("mean").shape == (300, 20)
    np.testing.assert_allclose(estimates(bootstrap), [cases.least_squares(y) for y in data], **NEAR)
    np.testing.assert_array_equal(bootstrap.model(7).y, data[7])
    assert bootstrap.table()["evaluations"].mean() < 12


def test_summaries_match_the_sampling_theory(line):
    from scipy import stats

    bootstrap, sd = line.bootstrap(10_000, seed=6), line.estimate("sd")
    assert bootstrap.se("slope") == pytest.approx(line.se("slope"), rel=0.03)
    assert bootstrap.cv("slope") == pytest.approx(line.se("slope") / line.estimate("slope"), rel=0.03)
    law = stats.chi(17, scale=sd / np.sqrt(19))
    assert bootstrap.bias("sd") == pytest.approx(law.mean() - sd, abs=0.006)
    np.testing.assert_allclose(bootstrap.interval("sd", 0.9), law.interval(0.9), atol=0.012)
    assert list(bootstrap.summary("mean").index) == list(cases.YEARS)
    assert "10,000 converged" in repr(bootstrap)


def test_a_replicate_depends_only_on_the_seed_and_its_number(line):
    whole = line.bootstrap(600, seed=7).table()
    before = compilations.total()
    for n, options in [(1, {}), (257, {"chunk": 300, "workers": 1}), (90, {"chunk": 7, "workers": 3})]:
        assert line.bootstrap(n, seed=7, **options).table().equals(whole.iloc[:n])
    assert compilations.total() == before
    assert (line.bootstrap(5, seed=8).values("slope") != whole["slope"][:5]).all()
    unseeded = line.bootstrap(5)
    assert line.bootstrap(5, seed=unseeded.seed).table().equals(unseeded.table())


@pytest.mark.parametrize("settings", [{}, {"hessian": "none"}])
def test_fixed_values_carry_over(settings):
    fit = cases.Line(**cases.line_data()).fit(fixed={"slope": 1.5}, **settings)
    bootstrap, data = fit.bootstrap(20, seed=1), fit.simulate(20, seed=1).values("y")
    assert (bootstrap.values("slope") == 1.5).all() and bootstrap.se("slope") == 0
    np.testing.assert_allclose(bootstrap.values("level"), np.nanmean(data - 1.5 * cases.X, axis=1), **NEAR)


def pairs(rng, data):
    chosen = rng.integers(20, size=20)
    return {"x": data.x[chosen], "y": data.y[chosen]}


def test_a_function_resamples_a_model_written_with_add_nll(squares):
    with pytest.raises(ad.ModelError, match="nothing to resample"):
        squares.bootstrap(5)
    bootstrap = squares.bootstrap(40, seed=2, resample=pairs)
    models = [bootstrap.model(k) for k in range(40)]
    exact = [cases.least_squares(model.y, model.x)[:2] for model in models]
    np.testing.assert_allclose(estimates(bootstrap, NAMES[:2]), exact, **NEAR)
    assert len(set(bootstrap.values("slope"))) == 40


def test_failures_are_rows_with_a_status(squares):
    def erratic(rng, data):
        new, luck = pairs(rng, data), rng.integers(8)
        if luck == 1:
            raise ZeroDivisionError
        return {**new, **{2: {"y": np.full(20, np.inf)}, 3: {"x": np.zeros(20)}}.get(int(luck), {})}

    def luck(k):
        rng = np.random.default_rng([k, 0, 1])
        rng.integers(20, size=20)
        return rng.integers(8)

    expected = [{1: "invalid", 2: "not finite", 3: "flat"}.get(luck(k), "converged") for k in range(40)]
    with pytest.warns(ad.AdmbpyWarning, match="of 40 replicates failed"):
        bootstrap = squares.bootstrap(40, seed=1, resample=erratic)
    assert list(bootstrap.status) == expected and len(set(expected)) == 4
    summary = bootstrap.summary("slope").iloc[0]
    assert summary["failed"] == 40 - expected.count("converged")
    assert summary["mean"] == pytest.approx(bootstrap.values("slope")[bootstrap.converged].mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resample": "wild"}, "not 'wild'"),
        ({"resample": {"yy": "residual"}}, "Did you mean `y`"),
        ({"resample": {"x": "residual"}}, "no `self.observe`"),
        ({"resample": lambda rng, data: data.y}, "by name"),
        ({"resample": {"y": lambda rng, data: data.y[:5]}}, r"shape \(5,\)"),
        ({"redraw": ["slope"]}, "no `self.process`"),
        ({"keep": ["slop"]}, "Did you mean `slope`"),
        ({"seed": -1}, "`seed`"),
        ({"workers": 0}, "`workers`"),
        ({"worker": 2}, "Did you mean `workers`"),
        ({"n": 2.5}, "`n`"),
        ({"client": "tcp"}, "distributed.Client"),
    ],
)
def test_mistakes_are_named(line, options, message):
    with pytest.raises(ad.AdmbpyError, match=message):
        line.bootstrap(**{"n": 3, **options})


class Capped(ad.Model):
    """A mean that may not be negative, another that is penalised above zero, and an excess variance."""

    first = ad.Data("point")
    second = ad.Data("point")
    third = ad.Data("point")
    low = ad.Parameter(0.5, lower=0)
    high = ad.Parameter(-1.0)
    excess = ad.Parameter(0.5, lower=0)

    def procedure(self):
        self.observe("first", ad.Normal(self.low, 1.0))
        self.observe("second", ad.Normal(self.high, 1.0))
        self.observe("third", ad.Normal(0.0, jnp.sqrt(1 + self.excess**2)))
        self.penalty("cap", jnp.maximum(self.high, 0.0) ** 2)


@pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")
@pytest.mark.parametrize(("mean", "spread"), [(0.3, 1.3), (-0.3, 0.5)], ids=["inside", "on bounds"])
def test_bounds_and_penalties_are_statuses(mean, spread):
    signs = np.array([1.0, -1, 1, -1])
    fit = Capped(first=mean + signs, second=signs - 0.6, third=spread * signs).fit()
    bootstrap, simulation = fit.bootstrap(150, seed=3), fit.simulate(150, seed=3)
    first, second, third = map(simulation.values, ("first", "second", "third"))
    low, variance = np.maximum(first.mean(axis=1), 0), np.maximum((third**2).mean(axis=1) - 1, 0)
    np.testing.assert_allclose(bootstrap.values("low"), low, **NEAR)
    np.testing.assert_allclose(bootstrap.values("excess") ** 2, variance, atol=1e-4)
    bound = np.where((low == 0) | (variance == 0), "bound", "converged")
    expected = np.where(second.mean(axis=1) > 0, "penalty", bound)
    # An excess of almost nothing is all but flat, and the verdict of any fit may say so.
    clear = (variance == 0) | (variance > 1e-3)
    assert list(bootstrap.status[clear]) == list(expected[clear]) and len(set(expected)) == 3


def test_a_replicate_with_no_finite_optimum_is_flat():
    class Rare(ad.Model):
        count = ad.Data()
        log_mean = ad.Parameter(0.0)

        def procedure(self):
            self.observe("count", ad.Poisson(jnp.exp(self.log_mean)))

    with pytest.warns(ad.AdmbpyWarning, match="flat"):
        bootstrap = (fit := Rare(count=2).fit()).bootstrap(60, seed=1)
    counts = fit.simulate(60, seed=1).values("count")
    assert list(bootstrap.status) == list(np.where(counts == 0, "flat", "converged"))
    np.testing.assert_allclose(bootstrap.values("log_mean")[counts > 0], np.log(counts[counts > 0]), **NEAR)


def test_random_effects_replicates_are_exact_marginal_fits(walk):
    bootstrap, simulation = walk.bootstrap(200, seed=4), walk.simulate(200, seed=4)
    assert bootstrap.converged.all()
    exact = [cases.walk_optimum(y) for y in simulation.values("y")[:5]]
    np.testing.assert_allclose(estimates(bootstrap, ("step", "noise"))[:5], exact, **NEAR)
    np.testing.assert_array_equal(bootstrap.truth("state"), simulation.values("state"))
    # The error of a state, not the far wider spread of unrelated histories.
    np.testing.assert_allclose(bootstrap.se("state"), walk.se("state"), rtol=0.3)
    lower, upper = bootstrap.interval("state")
    np.testing.assert_allclose(upper - lower, 2 * 1.96 * walk.se("state"), rtol=0.35)


def test_data_read_by_numpy_are_refitted_by_a_new_trace():
    class Host(ad.Model):
        y = ad.Data("point")
        mean = ad.Parameter(0.0)

        def procedure(self):
            self.add_nll("squares", np.size(self.y) * (self.mean - np.median(np.array(self.y))) ** 2)

    fit = Host(y=[1.0, 2.0, 6.0]).fit()
    with pytest.warns(ad.AdmbpyWarning, match="traced again for every replicate"):
        bootstrap = fit.bootstrap(2, seed=0, resample={"y": lambda rng, data: rng.normal(size=3)})
    np.testing.assert_allclose(bootstrap.values("mean"), [np.median(bootstrap.model(k).y) for k in range(2)])


def test_a_model_that_has_changed_is_refused(line, monkeypatch):
    monkeypatch.setattr(
        cases.Line, "procedure", lambda self: self.observe("y", ad.Normal(self.level, self.sd))
    )
    with pytest.raises(ad.ModelError, match="has changed"):
        line.bootstrap(2)
