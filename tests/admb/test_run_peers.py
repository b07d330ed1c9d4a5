"""`admbpy run` on our templates for the peer cases, against the files that ADMB wrote."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from admbpy import read_admb
from admbpy.admb.run import main

TEMPLATES = Path(__file__).parents[1] / "tpl" / "templates"
CASES = ["simple", "bevholt", "albacore", "catage", "pella_t", "orange", "polio", "logistic"]


@pytest.mark.parametrize("case", CASES)
def test_reproduces_admbs_files(case, peer_cases, tmp_path, monkeypatch):
    theirs = peer_cases / case
    for path in [TEMPLATES / f"{case}.tpl", *theirs.glob("*.dat"), *theirs.glob("*.pin")]:
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    assert main([f"{case}.tpl", *["-lprof"] * (case == "albacore")]) == 0

    std = read_admb(theirs / f"{case}.std")
    errors = {name: rows["se"].to_numpy() for name, rows in std.groupby("name")}
    written = {
        path.name: read_admb(path) for path in tmp_path.iterdir() if path.suffix not in (".tpl", ".dat")
    }
    for path in theirs.iterdir():
        kind = "par" if path.suffix[2:].isdigit() else path.suffix[1:]
        if kind not in ("dat", "pin", "psv") and (kind != "plt" or case == "albacore"):
            COMPARISONS[kind](written[path.name], read_admb(path), errors, path)
    values = np.concatenate([np.ravel(value) for value in written[f"{case}.par"].values.values()])
    np.testing.assert_allclose(written[f"{case}.bar"], values, rtol=1e-11)
    if case == "albacore":
        limits = written["MSY.plt"].profile.limits.loc[0.95, ["lower", "upper"]]
        assert limits.tolist() == pytest.approx([15.464, 21.165], abs=6e-4)


def par(ours, theirs, errors, path):
    assert (ours.n_parameters, list(ours.values)) == (theirs.n_parameters, list(theirs.values)), path.name
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-5), path.name
    assert path.suffix != ".par" or ours.max_gradient < 1e-4
    for name, value in theirs.values.items():
        assert ours.values[name].shape == value.shape
        assert (np.abs(ours.values[name] - value).ravel() <= 0.01 * errors[name]).all(), (path.name, name)


def bar(ours, theirs, errors, path):
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def std(ours, theirs, errors, path):
    assert ours["name"].tolist() == theirs["name"].tolist()
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=2e-3)
    # Both are printed to five digits, and with random effects ADMB's values are displaced a little.
    assert (abs(ours["value"] - theirs["value"]) <= 0.01 * theirs["se"] + 1e-4 * abs(theirs["value"])).all()


def cor(ours, theirs, errors, path):
    std(ours.table, theirs.table, errors, path)
    np.testing.assert_allclose(ours.correlation, theirs.correlation, atol=2e-3)
    assert ours.log_determinant == pytest.approx(theirs.log_determinant, abs=1e-2)


def rep(ours, theirs, errors, path):
    assert list(ours) == list(theirs)
    for name in theirs:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4)


def eva(ours, theirs, errors, path):
    np.testing.assert_allclose(np.sort(ours), np.sort(theirs), rtol=2e-3)


def matrix(ours, theirs, errors, path):
    assert ours.hbf == theirs.hbf
    np.testing.assert_allclose(ours.scale, theirs.scale, rtol=1e-4)
    units = np.sqrt(np.outer(*2 * [np.diagonal(theirs.matrix)]))
    np.testing.assert_allclose(ours.matrix / units, theirs.matrix / units, atol=2e-3)
    if theirs.estimates is not None:
        np.testing.assert_allclose(ours.estimates, theirs.estimates, atol=2e-3)


def plt(ours, theirs, errors, path):
    """ADMB's limits are areas and ours are likelihood ratios, so only the normal curves agree."""
    assert ours.name == theirs.name and "likelihood-ratio" in ours.note
    normal = np.interp(ours.normal.values, theirs.normal.values, theirs.normal.density, left=0, right=0)
    np.testing.assert_allclose(ours.normal.density, normal, atol=0.07 * normal.max())
    assert np.trapezoid(ours.profile.density, ours.profile.values) == pytest.approx(1, abs=1e-3)


COMPARISONS = {each.__name__: each for each in (par, bar, std, cor, rep, eva, plt)} | {
    "hes": matrix,
    "cov": matrix,
}
