"""NIST's 27 nonlinear regressions, from both starts, with default settings."""

import re
import warnings

import numpy as np
import pytest
from jax.numpy import arctan, cos, exp, log, pi, sin
from scipy.optimize import least_squares

import admbpy as ad

pytestmark = pytest.mark.usefixtures("each_engine")


def exponentials(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def peaks(b, x):
    return (
        b[0] * exp(-b[1] * x)
        + b[2] * exp(-(((x - b[3]) / b[4]) ** 2))
        + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))
    )


def cubics(b, x):
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def saturating(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def cycles(b, x):
    waves = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in waves)


CURVES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturating,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": peaks,
    "Gauss2": peaks,
    "Gauss3": peaks,
    "Hahn1": cubics,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": exponentials,
    "Lanczos2": exponentials,
    "Lanczos3": exponentials,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturating,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": cubics,
}


class Regression(ad.Model):
    y = ad.Data("n")
    x = ad.Data("predictor", "n")
    guess = ad.Data("coefficient")
    b = ad.Parameter(lambda data: data.guess)

    def procedure(self):
        squares = ((self.y - self.curve(self.b, *self.x)) ** 2).sum()
        self.add_nll("fit", len(self.y) / 2 * log(squares))


def read_set(path):
    lines = path.read_text().splitlines()
    table = np.array([line.split()[2:5] for line in lines[40:60] if re.match(r"\s*b\d+\s*=", line)], float)
    y, *x = np.loadtxt(lines[60:]).T
    return (np.log(y) if path.stem == "Nelson" else y), np.array(x), table[:, :2].T, table[:, 2]


def fits(folder, base=Regression):
    for name, curve in CURVES.items():
        y, x, starts, certified = read_set(folder / f"{name}.dat")
        model = type(name, (base,), {"curve": staticmethod(curve)})
        for start in starts:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ad.AdmbpyWarning)
                fit = model(y=y, x=x, guess=start).fit()
            yield name, fit, np.abs(fit.estimate("b") / certified - 1).max(), y, x


def test_fifty_runs_reach_six_digits_and_no_other_claims_a_false_optimum(peer_cases):
    reached = 0
    for name, fit, error, y, x in fits(peer_cases / "nist-strd"):
        reached += error < 1e-6
        if error >= 1e-6 and fit.converged:
            b = fit.estimate("b")
            again = least_squares(lambda b, f=CURVES[name], y=y, x=x: y - f(b, *x), b, x_scale=np.abs(b))
            np.testing.assert_allclose(again.x, b, rtol=1e-4, err_msg=name)
    assert reached >= 50
