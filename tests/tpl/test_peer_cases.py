"""Our templates for the cases that ADMB has fitted, against its files. Tolerances are the cases' own."""

from pathlib import Path

import numpy as np
import pytest
from peer_files import flat, read_cor, read_par

import admbpy as ad
from admbpy.search.phases import Settings

TEMPLATES = Path(__file__).parent / "templates"
CASES = ["simple", "bevholt", "albacore", "catage", "pella_t", "orange", "polio", "logistic"]


def load(peer_cases, name):
    return ad.load_tpl(TEMPLATES / f"{name}.tpl", folder=peer_cases / name)


@pytest.mark.parametrize("name", CASES)
def test_fit_matches_admb(peer_cases, name):
    fit = load(peer_cases, name).fit()
    objective, estimates = read_par(peer_cases / name / f"{name}.par")
    rows, _, errors, correlation = read_cor(peer_cases / name / f"{name}.cor")
    names = list(dict.fromkeys(rows))
    assert fit.converged
    assert fit.nll == pytest.approx(objective, abs=1e-5)
    np.testing.assert_allclose(flat(fit.se, names), errors, rtol=2e-3)
    np.testing.assert_allclose(fit.correlation(*names), correlation, atol=2e-3)
    for parameter, values in estimates.items():
        assert np.all(
            np.abs(np.ravel(fit.estimate(parameter)) - values) <= 0.01 * np.ravel(fit.se(parameter))
        )


def test_the_objective_changes_with_the_phase_as_in_admb(peer_cases):
    ends = []
    load(peer_cases, "pella_t").find_optimum(Settings(), lambda optimum: ends.append(optimum.point.value))
    files = [peer_cases / "pella_t" / f"pella_t.{suffix}" for suffix in ("p01", "p02", "p03", "par")]
    np.testing.assert_allclose(ends, [read_par(file)[0] for file in files], atol=1e-5)


def test_the_report_is_admbs_to_the_character(peer_cases):
    folder = peer_cases / "catage"
    model = ad.load_tpl(TEMPLATES / "catage.tpl", start="catage.par", folder=folder)
    model.evaluate(model.problem.parameters.start, np.zeros(0))
    assert model.report() == (folder / "catage.rep").read_text()


def test_a_reported_quantity_can_be_profiled(peer_cases):
    interval = load(peer_cases, "albacore").fit().profile("MSY").interval(0.95)
    assert interval == pytest.approx((15.464, 21.165), abs=2e-3)
