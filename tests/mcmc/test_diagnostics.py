"""Diagnostics against closed forms and R's coda."""

import io
import shutil
import subprocess

import numpy as np
import pytest
from scipy import signal

from admbpy.inference.mcmc import stationarity
from admbpy.inference.mcmc.diagnostics import mixing_of

CODA = """
if (!requireNamespace("coda", quietly = TRUE)) quit(status = 3)
for (line in readLines(file("stdin"))) {
  x <- coda::mcmc(as.numeric(strsplit(line, " ")[[1]]))
  cat(sprintf("%.15g", c(coda::geweke.diag(x)$z, coda::heidel.diag(x))), "\\n")
}
"""


def autoregression(rng, correlation, shape):
    return signal.lfilter([1], [1, -correlation], rng.standard_normal(shape), axis=-1)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.9])
def test_effective_size_of_an_autoregression(correlation):
    values = autoregression(np.random.default_rng(1), correlation, (4, 20_000))
    mixing, exact = mixing_of(values[..., None]), 80_000 * (1 - correlation) / (1 + correlation)
    assert mixing.ess_bulk[0] == pytest.approx(exact, rel=0.1)
    assert mixing.mcse[0] == pytest.approx((exact * (1 - correlation**2)) ** -0.5, rel=0.06)
    assert mixing.r_hat[0] < 1.005


def test_r_hat_sees_a_shift_a_spread_and_a_shared_trend():
    values = np.random.default_rng(1).standard_normal((4, 1000, 5))
    values[0, :, 0] += 1
    values[0, :, 1] *= 3
    values[..., 2] += np.linspace(0, 2, 1000)
    values[..., 3], values[0, 0, 4] = 0.1, np.inf
    r_hat = mixing_of(values).r_hat
    assert (r_hat[:3] > 1.05).all() and np.isnan(r_hat[3:]).all()


def test_geweke_and_heidelberger_welch_agree_with_coda(tmp_path):
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    rng, chains = np.random.default_rng(2), []
    for n in (200, 1000, 1237):
        for correlation in (0.0, 0.7, 0.95):
            noise, time = autoregression(rng, correlation, n), np.linspace(0, 1, n)
            transient = noise.std() * np.sqrt(200 / n * (1 + correlation) / (1 - correlation))
            chains += [noise, 5 + noise + 1.2 * transient * (time < 0.17), 5 + noise + transient * time]
    (tmp_path / "coda.R").write_text(CODA)
    text = "".join(" ".join(map(repr, chain.tolist())) + "\n" for chain in chains)
    done = subprocess.run(["Rscript", tmp_path / "coda.R"], input=text, capture_output=True, text=True)
    if done.returncode == 3:
        pytest.skip("R's coda package is not installed")
    assert done.returncode == 0, done.stderr
    theirs = np.genfromtxt(io.StringIO(done.stdout))
    theirs[:, 2] -= 1  # coda gives the first draw kept, counted from 1
    theirs[:, 4] = theirs[:, 4] == 1
    ours = np.array([[stationarity.geweke(x), *stationarity.heidelberger_welch(x)] for x in chains])
    np.testing.assert_allclose(np.delete(ours, 3, axis=1), np.delete(theirs, 3, axis=1), rtol=1e-8)
    np.testing.assert_allclose(ours[:, 3], theirs[:, 3], atol=1e-4)  # coda cuts the p-value's series short
    assert set(ours[:, 1]) == set(ours[:, 4]) == {0, 1} and (ours[:, 2] > 0).any()


def test_stationarity_tests_do_not_depend_on_units_or_pass_a_huge_transient():
    x = np.random.default_rng(3).standard_normal(1000)
    assert stationarity.geweke(1e-12 * x) == pytest.approx(stationarity.geweke(x))
    assert not stationarity.heidelberger_welch(x + 50 * (np.arange(1000) < 450)).stationary
    assert not stationarity.heidelberger_welch(np.ones(100)).stationary


def test_the_tail_ess_of_a_sticky_chain_does_not_depend_on_rounding():
    """Long runs of one value lie at both quantiles, and each change of units rounds them differently."""
    values = np.repeat(np.random.default_rng(4).standard_normal((4, 25)), 41, axis=1)
    sizes = mixing_of(values[..., None] * np.linspace(1, 3, 200)).ess_tail
    np.testing.assert_allclose(sizes, sizes[0], rtol=1e-12)
