"""Simulated stand-ins for inputs that were never published. None of these numbers was observed.

The dynamics are written out again in plain NumPy, so that recovering the true values tests the models.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from admbpy.models.aspm_lengths import LengthASPM
from admbpy.models.calibration import Calibration
from admbpy.models.state_space_age import StateSpaceAge
from admbpy.models.stocks import kingklip, linefish
from admbpy.models.surplus_production import SurplusProduction

CARPENTER: Mapping[str, Any] = {
    "K": 23335.0,
    "r": 0.149,
    "phi": 0.182,
    "q": (0.015, 0.020),
    "sigma2": 0.00097,
    "tau2": (0.00556, 0.00562),
}
"""The posterior medians for southern carpenter in Table 3 of Winker et al."""

KINGKLIP: Mapping[str, Any] = {
    "Ksp": 140_000.0,
    "age_50": (3.5, 6.0, 1.5),
    "spread": (0.6, 0.7, 0.5),
    "omega": (0.15, 0.08, 0.3),
    "length_cv": 0.12,
}
"""Invented values; the selectivities are those of trawl, longline and a survey."""

CALIBRATION_SLOPE = 0.88
CALIBRATION_WINDOWS = ((1984, 2015), (1990, 2015), (2006, 2015))


def carpenter(seed: int = 0, **truth: Any) -> tuple[SurplusProduction, np.ndarray]:
    """A stock like southern carpenter, whose catch is cut in 2000, with its true depletion to 2012."""
    rng, true = np.random.default_rng(seed), {**CARPENTER, **truth}
    years = np.arange(1987, 2012)
    shocks = rng.lognormal(0, np.sqrt(true["sigma2"]), len(years) + 1)
    catch = pd.Series(np.where(years < 2000, 520.0, 170.0), years)
    P = [true["phi"] * shocks[0]]
    for taken, shock in zip(catch, shocks[1:], strict=True):
        P.append((P[-1] + true["r"] * P[-1] * (1 - P[-1]) - taken / true["K"]) * shock)
    biomass, se = true["K"] * np.array(P[:-1]), 0.04
    errors = rng.lognormal(0, np.sqrt(se**2 + np.array(true["tau2"])), (len(years), 2))
    index = pd.DataFrame(np.outer(biomass, true["q"]) * errors, years, ["SW", "SC"])
    return SurplusProduction(
        catch=catch, index=index, se=se, catch_unit="t", **linefish.priors("carpenter")
    ), np.array(P)


def carpenter_model() -> SurplusProduction:
    return carpenter()[0]


def kingklip_lengths(
    seed: int = 0,
    *,
    noise: bool = True,
    multiplier: np.ndarray | float = 1.0,
    model: type[LengthASPM] = LengthASPM,
) -> LengthASPM:
    """The real catches and biology of the combined stock, with simulated indices and lengths from 1984.

    `multiplier` scales each year's recruitment.
    """
    rng, inputs = np.random.default_rng(seed), kingklip.aspm_inputs()
    catch = inputs["catch"].assign(survey=0)
    ages, bins, fleets = np.arange(31), np.arange(24, 108, 2), catch.columns
    timing, dome_age = np.array([0.5, 0.5, 0.0]), np.array([5.0, 5.0, 2.0])
    minus_group, plus_group = np.array([50, 50, 24]), np.array([106, 106, 86])
    age_50, spread, omega = (np.array(KINGKLIP[name])[:, None] for name in ("age_50", "spread", "omega"))
    selectivity = np.exp(-omega * (ages - dome_age[:, None]).clip(0)) / (1 + np.exp((age_50 - ages) / spread))
    numbers = numbers_at_age(inputs, KINGKLIP["Ksp"], catch.to_numpy(), selectivity, multiplier)[:-1]

    sampled, index, samples = catch.index >= 1984, {}, []
    for f, fleet in enumerate(fleets):
        caught = numbers[sampled] * selectivity[f]
        biomass = caught @ _weight(inputs, ages + timing[f]) * np.exp(-inputs["M"] * timing[f])
        index[fleet] = 0.3 * biomass * rng.lognormal(0, noise * np.sqrt(np.log1p(0.2**2)), len(biomass))
        at_length = caught @ _key(_length(inputs, ages + timing[f]), bins, minus_group[f], plus_group[f])
        shares = at_length / at_length.sum(axis=1, keepdims=True)
        samples.append(rng.multinomial(25, shares) if noise else shares)
    biology = ("M", "steepness", "maturity_age", "linf", "kappa", "t0", "weight_a", "weight_b")
    return model(
        **{name: inputs[name] for name in biology},
        catch=catch,
        index=pd.DataFrame(index, catch.index[sampled]),
        catch_unit="t",
        cv=0.2,
        timing=timing,
        lengths=pd.DataFrame(np.concatenate(samples), columns=bins),
        sample_year=np.tile(catch.index[sampled], len(fleets)),
        sample_fleet=np.repeat(fleets, sampled.sum()).tolist(),
        sample_timing=timing,
        minus_group=minus_group,
        plus_group=plus_group,
        dome_age=dome_age,
    )


def numbers_at_age(
    biology: Mapping[str, Any],
    Ksp: float,
    catch: np.ndarray,
    selectivity: np.ndarray,
    multiplier: np.ndarray | float = 1.0,
) -> np.ndarray:
    """The equations of `ASPM`, without a guard: numbers at the start of each year and of the year after."""
    ages, M, h = np.arange(selectivity.shape[1]), biology["M"], biology["steepness"]
    spawning = _weight(biology, ages) * (ages >= biology["maturity_age"])
    unfished = np.exp(-M * ages)
    unfished[-1] /= 1 - np.exp(-M)
    R0 = Ksp / (unfished @ spawning)
    numbers = [R0 * unfished]
    for taken, scale in zip(catch, np.broadcast_to(multiplier, len(catch)), strict=True):
        exploitable = selectivity @ (numbers[-1] * _weight(biology, ages + 0.5)) * np.exp(-M / 2)
        survivors = numbers[-1] * np.exp(-M) * (1 - (taken / exploitable) @ selectivity)
        N = np.concatenate([[0.0], survivors[:-2], [survivors[-2:].sum()]])
        N[0] = scale * 4 * h * R0 * (N @ spawning) / (Ksp * (1 - h) + (5 * h - 1) * (N @ spawning))
        numbers.append(N)
    return np.array(numbers)


def calibration(seed: int = 0) -> Calibration:
    """Surveys and spawners for 1984 to 2015, in thousands of tonnes, of about the size of anchovy's."""
    rng, years = np.random.default_rng(seed), np.arange(1984, 2016)
    survey = rng.lognormal(np.log(2000), 0.5, len(years))
    spawners = rng.normal(CALIBRATION_SLOPE * survey, 4 * np.sqrt(survey))
    thresholds = pd.Series([150, 300, 600], [150, 300, 600])
    return Calibration(
        survey=pd.Series(survey, years), spawners=pd.Series(spawners, years), thresholds=thresholds
    )


def calibration_text(_: object) -> str:
    """The table of thresholds for the three windows of de Moor and Butterworth."""
    table = calibration().table(CALIBRATION_WINDOWS).to_string(index=False, float_format="{:.4g}".format)
    return f"SIMULATED surveys and spawners (kt), true slope {CALIBRATION_SLOPE}; 95% t intervals\n\n{table}"


def _length(biology: Mapping[str, Any], age: np.ndarray) -> np.ndarray:
    return biology["linf"] * (1 - np.exp(-biology["kappa"] * (age - biology["t0"]))).clip(0)


def _weight(biology: Mapping[str, Any], age: np.ndarray) -> np.ndarray:
    return biology["weight_a"] * _length(biology, age) ** biology["weight_b"]


def _key(mean: np.ndarray, bins: np.ndarray, minus_group: float, plus_group: float) -> np.ndarray:
    from scipy.special import ndtr

    mean = np.maximum(mean, 0.1)[:, None]
    tops = np.where(bins < minus_group, -np.inf, np.where(bins >= plus_group, np.inf, bins + 2))
    below = ndtr(((tops - mean) / (KINGKLIP["length_cv"] * mean)).clip(-3, 3))
    return np.diff(below, prepend=ndtr(-3)) / (ndtr(3) - ndtr(-3))


def state_space_age(seed: int = 1) -> StateSpaceAge:
    """Thirty years of a stock of six ages with Beverton-Holt recruitment, one fleet and one survey."""
    rng, years, ages = np.random.default_rng(seed), np.arange(1991, 2021), np.arange(1, 7)
    weight, maturity = 5 * (1 - np.exp(-0.35 * ages)) ** 3, np.array([0.0, 0.3, 0.8, 1, 1, 1])
    effort = np.interp(years, [1991, 2005, 2020], [0.2, 0.9, 0.3]) * np.exp(rng.normal(0, 0.05, len(years)))
    F = (
        effort[:, None]
        * np.array([0.15, 0.6, 1, 1, 1, 1])
        * np.exp(rng.normal(0, 0.04, (len(years), 6)).cumsum(axis=0))
    )
    F[:, -1] = F[:, -2]
    Z, N = F + 0.25, np.tile(20_000 * np.exp(-0.4 * (ages - 1)), (len(years), 1))
    for y in range(1, len(years)):
        left, spawners = N[y - 1] * np.exp(-Z[y - 1]), N[y - 1] @ (weight * maturity)
        expected = [1.6 * spawners / (1 + spawners / 16_000), *left[:-2], left[-2] + left[-1]]
        N[y] = expected * np.exp(rng.normal(0, [0.3, 0.1, 0.1, 0.1, 0.1, 0.1]))

    def table(values: np.ndarray, sd: float = 0.0) -> pd.DataFrame:
        return pd.DataFrame(values * np.exp(rng.normal(0, sd, N.shape)), years, ages)

    return StateSpaceAge(
        catch={"fleet": table(N * F / Z * -np.expm1(-Z), 0.12)},
        index={"survey": table(0.01 * N * np.exp(-Z / 2), 0.2)},
        M=0.25,
        maturity=table(maturity),
        stock_weight=table(weight),
        recruitment="beverton-holt",
        Fbar_ages=(3, 5),
        catch_unit="t",
    )
