"""Carpenter and silver kob: the life histories and priors of Winker et al."""

from typing import Any

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy import data, fisheries


def life_history(species: str) -> pd.Series:
    """The parameters of "carpenter" or "silver_kob", by name."""
    return _of_species("life_history", species)["value"]


def fecundity(species: str) -> np.ndarray:
    """Weight times maturity at ages 1, 2, ..., for `fisheries.leslie_prior`."""
    life = life_history(species)
    ages = np.arange(1, life["max_age"] + 1)
    if "t0" in life:
        length = fisheries.von_bertalanffy(ages, life["linf_mm"], life["k"], life["t0"])
    else:
        length = fisheries.richards(ages, life["linf_mm"], life["k"], life["t_star"], life["richards_p"])
    maturity = 1 / (1 + np.exp(-(ages - life["age_mat50"]) / life["delta_mat"]))
    return life["weight_a_g"] * length ** life["weight_b"] * maturity


def priors(species: str) -> dict[str, Any]:
    """The published priors, as inputs of `SurplusProduction`. The range of q suits catches in tonnes."""
    pairs = _of_species("priors", species)[["p1", "p2"]]
    inputs = {"r_prior": "r", "phi_prior": "phi", "log_q_range": "log_q"}
    return {name: pairs.loc[parameter].to_numpy() for name, parameter in inputs.items()}


def _of_species(name: str, species: str) -> pd.DataFrame:
    table = data.read(f"linefish/{name}.csv")
    if species not in set(table["species"]):
        raise ad.DataError(f"The species are 'carpenter' and 'silver_kob', not {species!r}.")
    return table[table["species"] == species].set_index("parameter")
