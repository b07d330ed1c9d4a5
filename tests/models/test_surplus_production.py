import numpy as np
import pytest
from scipy import optimize, stats

import admbpy as ad
from admbpy import fisheries
from admbpy.cli import main
from admbpy.models.published import FAILED, reproduce
from admbpy.models.stocks import hake_production, linefish, simulated
from admbpy.models.surplus_production import variance_ratio_penalty
from admbpy.results.result import record_of


def test_the_objective_is_the_laplace_approximation_of_the_equations():
    model = simulated.carpenter()[0]
    fit = model.fit()
    r, K, phi, q, sigma2, tau2 = map(fit.estimate, ("r", "K", "phi", "q", "sigma2", "tau2"))

    def joint(log_P):
        P = np.exp(log_P[..., :-1])
        means = np.log(np.insert(P + r * P * (1 - P) - model.catch / K, 0, phi, axis=-1))
        seen = stats.lognorm.logpdf(model.index, np.sqrt(0.04**2 + tau2), scale=q * K * P[..., None])
        return -stats.norm.logpdf(log_P, means, np.sqrt(sigma2)).sum(-1) - seen.sum((-1, -2))

    mode, steps = fit.estimate("log_P"), 1e-4 * np.eye(26)
    assert np.abs(joint(mode + steps) - joint(mode - steps)).max() / 2e-4 < 1e-4
    hessian = (
        sum(a * b * joint(mode + a * steps + b * steps[:, None]) for a in (1, -1) for b in (1, -1)) / 4e-8
    )
    priors = stats.invgamma.logpdf([K, sigma2, *tau2], 0.001, scale=0.001).sum()
    priors += stats.lognorm.logpdf([r, phi], [0.266, 0.385], scale=np.exp([-1.746, -1.897])).sum()
    assert fit.nll == pytest.approx(
        joint(mode) + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2 - priors, abs=1e-4
    )
    assert [fit.estimate(name) for name in ("MSY", "Bmsy", "Fmsy")] == pytest.approx(
        [r * K / 4, K / 2, r / 2]
    )


def test_simulated_stocks_are_recovered_with_coverage():
    from admbpy.models.published.linefish import recovery

    assert [each.verdict for each in recovery(30)] == ["checked"] * 4


def test_a_fox_projection_follows_the_curve_and_carries_process_error():
    with pytest.warns(ad.AdmbpyWarning, match="the catch of 1986 cannot be taken"):
        fit = hake_production.surplus_production("fox").replace(future_catch=[100.0, 5000.0, 100.0]).fit()
    assert fit.converged
    r, K, now = fit.estimate("r"), fit.estimate("K"), fit.estimate("biomass")[-1]
    later = now - r * now * np.log(now / K) - 100
    assert fit.estimate("projected_biomass") == pytest.approx([now, later, 0, 0])
    assert fit.estimate("projected_catch") == pytest.approx([100, later - r * later * np.log(later / K), 0])
    assert fit.se("projected_biomass")[1] > later * np.sqrt(fit.estimate("sigma2"))


@pytest.mark.parametrize("shape", [0.6, 2.0, 3.5, None])
def test_reference_points_are_the_peak_of_each_curve(shape):
    def production(P):
        return -0.4 * P * np.log(P) if shape is None else fisheries.pella_tomlinson(P, 0.4, shape)

    peak = optimize.minimize_scalar(lambda P: -production(P), bounds=(0, 1), options={"xatol": 1e-9})
    assert fisheries.production_msy(0.4, shape) == pytest.approx((-peak.fun, peak.x, -peak.fun / peak.x))


def test_the_variance_ratio_is_confined_on_both_sides():
    found = variance_ratio_penalty(np.array([1.0, 2, 4, 8, 10]), 4.0)
    assert list(found) == pytest.approx([12.5, 0.693, 0, 0.693, 12.5], abs=1e-3)


def test_the_leslie_rate_is_the_dominant_eigenvalue():
    fecundity, M, h = linefish.fecundity("silver_kob"), 0.2, 0.6
    spawning = fecundity * np.exp(-M * np.arange(1, 31))
    matrix = np.exp(-M) * np.eye(30, k=-1)
    matrix[0] = 4 * h / ((1 - h) * (spawning[:-1].sum() + spawning[-1] / (1 - np.exp(-M)))) * fecundity
    assert fisheries.leslie_rate(fecundity, M, h) == pytest.approx(
        np.log(np.abs(np.linalg.eigvals(matrix)).max())
    )


def test_the_priors_and_identities_of_the_paper_hold():
    table = reproduce(["linefish-prior", "linefish-management"])
    assert len(table) == 21
    assert FAILED not in set(table["verdict"])


def test_swordfish_is_sampled_cheaply_and_its_file_of_errors_is_no_index(peer_cases, tmp_path, capsys):
    files = sorted(map(str, (peer_cases / "swordfish").glob("*.csv")))
    priors = "process_prior=4,0.01 r_prior=-0.8675,0.37 K_prior=12.206,0.83 phi_prior=0,0.25"
    options = f"--ignore BRA_LL1 --set Bmsy_over_K=0.4 added_variance=0.04 {priors} --seed 2"
    main(
        [
            "sample",
            "surplus-production",
            "--data",
            *files,
            *options.split(),
            "--save",
            str(tmp_path / "p.zip"),
        ]
    )
    assert "at the mode of its vague prior" in capsys.readouterr().err
    posterior = ad.load(tmp_path / "p.zip")
    # Those of JAGS, from benchmarks/swordfish.py.
    assert np.allclose(
        [np.median(posterior.values(name)) for name in ("r", "K")], [0.2745, 144_300], rtol=0.08
    )
    assert record_of(posterior).chains.draws.statistic("evaluations").mean() < 100
    assert posterior.values("tau2").shape[-1] == 7
    assert np.allclose(posterior.values("Bmsy"), 0.4 * posterior.values("K"))
