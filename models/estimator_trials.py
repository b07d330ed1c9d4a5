"""How well a stock-recruit fit estimates MSY, on data from a known Ricker curve. After Bergh (1986)."""

from typing import Any

import numpy as np

import admbpy as ad
from admbpy.fisheries import AgeSchedule
from admbpy.models.stock_recruit import StockRecruit, resample_pairs


def estimator_trial(
    schedule: AgeSchedule,
    *,
    alpha: float,
    beta: float,
    process_sd: float,
    spawner_spread: float,
    years: int,
    observation_error: bool = False,
    sets: int = 90,
    bootstrap: int = 0,
    seed: int = 0,
    **running: Any,
) -> Any:
    """A simulation study whose truth is the median curve `alpha y exp(-beta y)`.

    The true spawning biomasses are drawn once, lognormal about 1 / (2 beta) with log SD `spawner_spread`, and
    each set has new recruits (trial A). With `observation_error`, both variables also get errors as large as
    the process error, and the fit allows for them (trial B). `bootstrap` resamples the pairs of each set that
    many times (trial C). `running` holds the options of any sweep, such as `progress`.
    """
    numbers = {"alpha": alpha, "beta": beta, "process_sd": process_sd, "spawner_spread": spawner_spread}
    for name, value in numbers.items():
        if not (np.isfinite(value) and value > 0):
            raise ad.DataError(f"`{name}` is {value}, but it must be a positive number.")
    generator = np.random.default_rng(seed)
    spawners = generator.lognormal(-np.log(2 * beta), spawner_spread, years)
    median = alpha * spawners * np.exp(-beta * spawners)
    sigma = process_sd * np.sqrt(2 if observation_error else 1)

    def draw(rng: np.random.Generator, _: Any = None) -> dict[str, np.ndarray]:
        errors = rng.lognormal(0.0, process_sd if observation_error else 0.0, years)
        return {"spawners": spawners * errors, "recruits": median * rng.lognormal(0.0, sigma, years)}

    ratio = 0.5 if observation_error else None
    fit = StockRecruit(**draw(generator), error_ratio=ratio, **schedule._asdict()).fit()
    return fit.simulation_study(
        sets,
        seed=seed,
        truth={"log_alpha": np.log(alpha), "beta": beta, "sigma": sigma},
        simulate=draw,
        coverage=False,
        bootstrap=bootstrap,
        resample=resample_pairs,
        keep=["alpha", "beta", "process_sd", "MSY", "Bmsy", "K"],
        **running,
    )
