"""SAM's `model.cfg` as inputs of `StateSpaceAge`. An option that the model lacks is refused by name."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from admbpy import AdmbpyWarning, DataError
from admbpy.models.ices.files import text_of

_BY_SERIES = {"keyLogFpar": "q_key", "keyQpow": "power_key", "keyVarObs": "sd_obs_key"}
_BY_FLEET = {"keyLogFsta": "F_key", "keyVarF": "sd_F_key"}
_RECRUITMENT = {"0": "random-walk", "1": "ricker", "2": "beverton-holt"}
_F_CORRELATION = {"0": "independent", "1": "equal", "2": "ar1"}
_OBS_CORRELATION = {"ID": "independent", "AR": "ar1", "US": "unstructured"}
_BIOMASS = {"0": "spawning_biomass", "1": "catch", "5": "biomass", "6": "numbers", "10": "F"}
_OFF = {
    **dict.fromkeys(
        ("fracMixF", "fracMixN", "fracMixObs", "initState", "logNMeanAssumption", "logNMeanCorrection"),
        ("0",),
    ),
    **dict.fromkeys(("stockWeightModel", "catchWeightModel", "matureModel", "mortalityModel"), ("0",)),
    "obsLikelihoodFlag": ("LN",),
    "predVarObsLink": ("-1", "NA"),
    "keyXtraSd": (),
    "keyVarLogP": (),
}
"""Options that the model lacks, each with the values that leave it switched off."""
_IDLE = re.compile(
    r"key(StockWeight|CatchWeight|Mature|Mortality)(Mean|ObsVar)|constRecBreaks|hockeyStickCurve|fixVarToWeight"
)
"""These count only beside an option or an attribute that is refused."""


class _Options:
    """Each is read once, so that those left over are known to be unsupported."""

    def __init__(self, path: Path) -> None:
        self.path, self.unread = path, dict[str, list[list[str]]]()
        rows: list[list[str]] = []
        for line in text_of(path).splitlines():
            if line.startswith("$"):
                rows = self.unread[line[1:].strip()] = []
            elif words := line.partition("#")[0].replace('"', " ").split():
                rows.append(words)
        if not self.unread:
            raise DataError(
                f"{path} has no option such as `$minAge`. It may be in SAM's old format; save it again with `saveConf`."
            )

    def words(self, name: str, *counts: int) -> list[str]:
        words = [word for row in self.unread.pop(name) for word in row]
        if counts and len(words) not in counts:
            raise self.error(name, f"has {len(words)} values, but these data need {counts[0]}")
        return words

    def numbers(self, name: str, *counts: int) -> np.ndarray:
        words = ["-1" if word == "NA" else word for word in self.words(name, *counts)]
        if not all(re.fullmatch(r"-?\d+", word) for word in words):
            raise self.error(name, "must be whole numbers")
        return np.maximum(np.array(words, int), -1)

    def table(self, name: str, rows: int, columns: int) -> np.ndarray:
        given = self.unread[name]
        if len(given) == rows and all(len(row) > columns for row in given):
            message = (
                f"{self.path}: `{name}` has more than {columns} columns. As in SAM, the rest are not used."
            )
            warnings.warn(message, AdmbpyWarning, stacklevel=2)
            self.unread[name] = [row[:columns] for row in given]
        return self.numbers(name, rows * columns).reshape(rows, columns)

    def meaning(self, name: str, word: str, known: Mapping[str, str]) -> str:
        if word not in known:
            raise self.error(
                name,
                f"is {word}, which is not supported. It can be {', '.join(f'{k} ({v})' for k, v in known.items())}",
            )
        return known[word]

    def error(self, name: str, what: str) -> DataError:
        return DataError(f"{self.path}: `{name}` {what}.")


def read_configuration(
    path: Path, years: np.ndarray, ages: np.ndarray, fleets: int, order: list[int], biomass: int
) -> dict[str, Any]:
    """`order` has the file's row for each of the model's series, of which the last so many are `biomass` indices."""
    options, count, found = _Options(path), len(order), dict[str, Any]()
    given = options.unread
    for name, age in (("minAge", ages[0]), ("maxAge", ages[-1])):
        if name in given and options.numbers(name, 1)[0] != age:
            raise options.error(name, f"must be {age}, as in the data. To use other ages, change the files")
    for name, key in (_BY_SERIES | _BY_FLEET).items():
        if name in given:
            found[key] = options.table(name, count, len(ages))[order][
                : fleets if name in _BY_FLEET else count
            ]
    if "keyVarLogN" in given:
        found["sd_N_key"] = options.numbers("keyVarLogN", len(ages))
    if "maxAgePlusGroup" in given:
        flags = options.numbers("maxAgePlusGroup", count, 1)
        found["plus_group"] = flags[order] if len(flags) == count else flags[0]
    if "fbarRange" in given:
        found["Fbar_ages"] = options.numbers("fbarRange", 2)
    if (name := "stockRecruitmentModelCode") in given:
        found["recruitment"] = options.meaning(name, options.words(name, 1)[0], _RECRUITMENT)
    if (name := "corFlag") in given:
        found["F_correlation"] = np.resize(
            [options.meaning(name, word, _F_CORRELATION) for word in options.words(name, fleets, 1)], fleets
        )
    if (name := "keyBiomassTreat") in given:
        words = options.words(name, count)
        if biomass:
            found["biomass_kind"] = [options.meaning(name, words[row], _BIOMASS) for row in order[-biomass:]]
    forms = np.full(count, "independent", object)
    if (name := "obsCorStruct") in given:
        forms = np.array(
            [options.meaning(name, word, _OBS_CORRELATION) for word in options.words(name, count)]
        )[order]
        found["obs_correlation"] = forms
    if "keyCorObs" in given:
        between = np.where(
            (forms == "ar1")[:, None], options.table("keyCorObs", count, len(ages) - 1)[order], -1
        )
        found["rho_obs_key"] = np.pad(between, [(0, 0), (1, 0)], constant_values=-1)
    found |= _scaling(options, years, ages)
    for name in list(given):
        words = ["0" if re.fullmatch(r"0\.0*", word) else word for word in options.words(name)]
        if not _IDLE.fullmatch(name) and not set(words) <= set(_OFF.get(name, ())):
            raise options.error(
                name, "is an option of SAM that this model does not have. Switch it off, or remove it"
            )
    return found


def _scaling(options: _Options, years: np.ndarray, ages: np.ndarray) -> dict[str, np.ndarray]:
    names = ("noScaledYears", "keyScaledYears", "keyParScaledYA")
    for name in names:
        options.unread.setdefault(name, [])
    count = options.numbers(names[0], 1, 0).sum()
    if not count:
        del options.unread[names[1]], options.unread[names[2]]
        return {}
    scaled, keys = options.numbers(names[1], count), np.full((len(years), len(ages)), -1)
    if not np.isin(scaled, years).all():
        raise options.error(names[1], f"has years outside the data, which run from {years[0]} to {years[-1]}")
    keys[scaled - years[0]] = options.table(names[2], count, len(ages))
    return {"scale_key": keys}
