"""Age-length keys: how precise an age composition is, and the bias from using one year's key in others.

    P[a] = sum over lengths of f[l] key[l, a]
    Var P[a] = sum over lengths of (Vkey Vf + key^2 Vf + f^2 Vkey);    Vkey = key (1 - key) / aged[l]
                                                                        Vf = f (1 - f) / measured

Covariances between lengths are ignored, as in Bergh (1986). Tables are lengths by ages.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from admbpy import DataError


def age_composition(
    key: pd.DataFrame, aged: pd.Series | ArrayLike, lengths: pd.Series | ArrayLike, measured: float
) -> pd.DataFrame:
    """By age: the `proportion`, its `se` and `cv`, and the `sample_size` of a simple sample as precise.

    Each row of `key` holds proportions at age, from `aged` fish of that length; a row with none aged is an
    assumption, and has no variance. `lengths` is the catch at length in any unit, from `measured` fish.
    """
    table = _amounts("key", pd.DataFrame(key))
    if not (np.isfinite(measured) and measured > 0):
        raise DataError(f"`measured` is {measured}, but it is the number of fish measured, above 0.")
    shares, counts = _by_length("lengths", lengths, table), _by_length("aged", aged, table)
    if not shares.any():
        raise DataError("`lengths` is 0 at every length.")
    sums = table.sum(axis=1).to_numpy()
    for row in np.flatnonzero((shares > 0) & (np.abs(sums - 1) > 0.025)):
        raise DataError(
            f"The row of `key` for length {table.index[row]} sums to {sums[row]:g}, not 1. Each length "
            "caught needs proportions at age; divide numbers by their total."
        )
    a, f, h = table.to_numpy(), (shares / shares.sum())[:, None], counts[:, None]
    key_variance, length_variance = a * (1 - a) / np.where(h > 0, h, np.inf), f * (1 - f) / measured
    P = pd.Series((f * a).sum(axis=0), table.columns)
    variance = ((key_variance + a**2) * length_variance + f**2 * key_variance).sum(axis=0)
    se = pd.Series(np.sqrt(variance), table.columns)
    return pd.DataFrame({"proportion": P, "se": se, "cv": se / P, "sample_size": P * (1 - P) / se**2})


def length_given_age(numbers: pd.DataFrame) -> pd.DataFrame:
    """The share of each age at each length, from one year's catch in numbers by length and age."""
    table = _amounts("numbers", pd.DataFrame(numbers))
    for age in table.columns[table.sum() == 0]:
        raise DataError(f"`numbers` has no fish of age {age}, so the lengths of that age are unknown.")
    return table / table.sum()


def through_one_key(caught: pd.DataFrame, numbers: pd.DataFrame) -> pd.DataFrame:
    """The catches at age (years by ages) that the key of the year of `numbers` would make of the true ones.

    Length given age is taken to be the same in every year. Age given length is not, and that is the bias.
    """
    true, table = _amounts("caught", pd.DataFrame(caught)), _amounts("numbers", pd.DataFrame(numbers))
    if list(true.columns) != list(table.columns):
        raise DataError(
            f"`caught` has the ages {list(true.columns)}, but `numbers` has {list(table.columns)}."
        )
    table = table[table.sum(axis=1) > 0]
    return true @ length_given_age(table).T @ table.div(table.sum(axis=1), axis=0)


def _amounts(name: str, table: pd.DataFrame) -> pd.DataFrame:
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    for row, column in np.argwhere(~(np.isfinite(numbers) & (numbers >= 0)).to_numpy()):
        place = f"{table.index[row]}" + (f", {table.columns[column]}" if table.shape[1] > 1 else "")
        raise DataError(f"`{name}[{place}]` is {table.iat[row, column]}, but it must be a number, 0 or more.")
    return numbers


def _by_length(name: str, values: pd.Series | ArrayLike, key: pd.DataFrame) -> np.ndarray:
    """In the order of the key's rows. A length that a catch lacks has no fish."""
    if isinstance(values, pd.Series):
        for length in values.index.difference(key.index):
            raise DataError(f"`{name}` has the length {length}, which `key` lacks.")
        values = values.reindex(key.index, fill_value=0 if name == "lengths" else np.nan)
    if np.shape(values) != (len(key),):
        raise DataError(f"`{name}` needs one value for each of the {len(key)} lengths of `key`.")
    return _amounts(name, pd.DataFrame(np.asarray(values), key.index)).to_numpy()[:, 0]
