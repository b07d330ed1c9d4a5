import numpy as np
import pandas as pd
import pytest
from scipy import stats

from admbpy.models.aspm_recruitment import StochasticASPM
from admbpy.models.stocks import simulated


def test_exact_lengths_return_the_true_selectivities():
    fit = simulated.kingklip_lengths(noise=False).fit()
    assert not fit.problems
    for name, truth in simulated.KINGKLIP.items():
        assert fit.estimate(name) == pytest.approx(truth, rel=1e-4)
    # Not quite 0: the simulation cuts lengths sharply at 3 SD, and the model rounds that corner.
    assert fit.components["lengths"] == pytest.approx(0, abs=1e-4)


def test_random_recruitment_is_the_laplace_approximation_of_the_equations():
    biology = {"M": 0.5, "steepness": 0.8, "maturity_age": 2, "linf": 30.0, "kappa": 0.5}
    biology |= {"t0": 0.0, "weight_a": 1.0, "weight_b": 3.0}
    ages, years = np.arange(5), range(2000, 2014)
    selectivity = 1 / (1 + np.exp(-(ages - 1.0) / 0.5))
    open_weight = selectivity * (30 * (1 - np.exp(-0.5 * (ages + 0.5)))) ** 3 * np.exp(-0.25)
    catch = np.array([0, 100, 300, 450, 450, 400, 300, 100, 50, 0, 50, 200, 300, 300.0])

    def biomass(Ksp, sigma_R, z):
        multiplier = np.exp(sigma_R * z - sigma_R**2 / 2)
        return (
            simulated.numbers_at_age(biology, Ksp, catch[:, None], selectivity[None], multiplier)[:-1]
            @ open_weight
        )

    rng = np.random.default_rng(0)
    index = biomass(1500, 0.4, rng.normal(size=14)) * rng.lognormal(0, 0.03, 14)
    model = StochasticASPM(
        catch=pd.Series(catch, years), index=index, cv=0.03, plus_age=4, a50=1.0, **biology
    )
    fit = model.replace(future_catch=[100] * 4, estimate_sigma_R=True).fit()
    assert not fit.problems
    Ksp, sigma_R, q, mode = map(fit.estimate, ("Ksp", "sigma_R", "q", "z"))

    def joint(z):
        seen = stats.lognorm.logpdf(index, np.sqrt(np.log1p(0.03**2)), scale=q * biomass(Ksp, sigma_R, z))
        return -seen.sum() - stats.norm.logpdf(z).sum()

    steps = 1e-3 * np.eye(14)
    hessian = [
        [sum(a * b * joint(mode + a * i + b * j) for a in (1, -1) for b in (1, -1)) for i in steps]
        for j in steps
    ]
    laplace = joint(mode) + np.linalg.slogdet(np.array(hessian) / 4e-6 / (2 * np.pi))[1] / 2
    assert fit.nll == pytest.approx(laplace, abs=1e-4)
    for name, truth in (("Ksp", 1500), ("sigma_R", 0.4)):
        lower, upper = fit.interval(name)
        assert lower < truth < upper
    assert fit.se("projected_depletion")[-1] > 0.05
