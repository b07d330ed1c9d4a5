"""Reading the peer cases, independently of admbpy's own readers."""

import json
import re

import numpy as np


class Numbers:
    """The numbers of a .dat file, taken in order."""

    def __init__(self, path):
        self.words = iter(re.sub(r"#[^\r\n]*", "", path.read_text(errors="replace")).split())

    def take(self, *shape):
        return np.array([float(next(self.words)) for _ in range(int(np.prod(shape)))]).reshape(shape)

    def count(self):
        return int(self.take())


def read_par(path):
    """The objective, and each parameter's values."""
    head, *blocks = path.read_text().split("#")[1:]
    values = {block.split(":")[0].strip(): np.array(block.split(":")[1].split(), float) for block in blocks}
    return float(head.split()[9]), values


def read_cor(path):
    """Names, values, standard errors and the correlation matrix."""
    rows = [line.split() for line in path.read_text().splitlines()[2:]]
    correlation = np.zeros((len(rows), len(rows)))
    for i, row in enumerate(rows):
        correlation[i, : i + 1] = correlation[: i + 1, i] = np.array(row[4:], float)
    values, errors = np.array([row[2:4] for row in rows], float).T
    return [row[1] for row in rows], values, errors, correlation


def flat(function, names):
    return np.concatenate([np.ravel(function(name)) for name in names])


def assert_matches_admb(fit, folder, centred=()):
    """Within the tolerances of the cases' README. ADMB's variances of dev vectors are 1/20000 too large."""
    objective, estimates = read_par(folder / f"{folder.name}.par")
    rows, values, errors, correlation = read_cor(folder / f"{folder.name}.cor")
    names = list(dict.fromkeys(rows))
    assert fit.converged, fit.problems
    assert abs(fit.nll - objective) < 1e-5
    covariance = fit.covariance(*names).to_numpy().copy()
    for name in centred:
        own = np.array(rows) == name
        covariance[np.ix_(own, own)] += 1 / 20000
    ours = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(ours, errors, rtol=2e-3)
    np.testing.assert_allclose(covariance / np.outer(ours, ours), correlation, atol=2e-3)
    np.testing.assert_allclose(flat(fit.se, names), np.sqrt(np.diag(fit.covariance(*names))), rtol=1e-7)
    for name in names:
        own = np.array(rows) == name
        # Derived values are printed to five digits only.
        expected, rounding = (
            (estimates[name], 0) if name in estimates else (values[own], 5e-5 * abs(values[own]))
        )
        assert (np.abs(np.ravel(fit.estimate(name)) - expected) <= 0.01 * errors[own] + rounding).all(), name


def read_reference(folder):
    return {
        key: np.array(value) for key, value in json.loads((folder / "reference.json").read_text()).items()
    }
