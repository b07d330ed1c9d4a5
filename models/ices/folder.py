"""Which file of a folder is which, and how they are put together."""

import re
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admbpy import AdmbpyWarning, DataError
from admbpy.models.ices.configuration import read_configuration
from admbpy.models.ices.files import lines_of, read_surveys, read_table

_NAMES = {
    "catch": "cn canum",
    "catch_weight": "cw weca",
    "stock_weight": "sw west",
    "M": "nm natmor",
    "maturity": "mo matprop",
    "F_before_spawning": "pf fprop",
    "M_before_spawning": "pm mprop",
    "index": "survey surveys fleet tun tuning index",
}
"""For each input, the words that its file's name may have: SAM's, and then those of the Lowestoft suite."""
_NEEDED = ("catch", "stock_weight", "M", "maturity", "index")
_SUFFIXES = (".dat", ".txt", ".low", "")


class Folder(NamedTuple):
    inputs: dict[str, Any]
    """For `StateSpaceAge(**inputs)`."""
    files: dict[str, list[Path]]
    """Those that were read, by input, and under "configuration" any `model.cfg`."""


def read_folder(folder: str | PathLike[str], **files: Any) -> Folder:
    """The stock in a folder, whose files are known by names such as `cn.dat` or `cod-CANUM.txt`.

    Args:
        folder: Its subfolders `data` and `conf` are searched too.
        files: A path, or a list with one for each fleet, for any input whose file has another name or is not the
            only one; and `configuration` for SAM's file.
    """
    found = _find(Path(folder), files)
    catches = [read_table(path) for path in found["catch"]]
    fleets = ["catch"] if len(catches) == 1 else [path.stem for path in found["catch"]]
    surveys = {name: survey for path in found["index"] for name, survey in read_surveys(path).items()}
    by_age = {name: survey for name, survey in surveys.items() if survey.table.columns[0] >= 0}
    plain = {name: survey for name, survey in surveys.items() if name not in by_age}
    aged = [*catches, *(survey.table for survey in by_age.values())]
    years = _spanning([table.index for table in (*aged, *(survey.table for survey in plain.values()))])
    ages = _spanning([table.columns for table in aged])

    def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(
            {name: table.reindex(index=years, columns=ages) for name, table in tables.items()}, axis=1
        )

    series = [*fleets, *by_age, *plain]
    inputs: dict[str, Any] = {"last_age": [table.columns[-1] for table in aged] + [ages[0]] * len(plain)}
    if by_age:
        inputs["index"] = stacked({name: survey.table for name, survey in by_age.items()})
        inputs["timing"] = pd.Series({name: survey.timing for name, survey in by_age.items()})
    if plain:
        inputs["biomass_index"] = pd.DataFrame(
            {name: s.table.iloc[:, 0] for name, s in plain.items()}
        ).reindex(years)
        inputs["biomass_timing"] = pd.Series({name: survey.timing for name, survey in plain.items()})
    last_catch = max(table.index[-1] for table in catches)
    for name in found.keys() & {"stock_weight", "M", "maturity", "F_before_spawning", "M_before_spawning"}:
        inputs[name] = _complete(found[name][0], years, ages, years[-1])
    if weights := found.get("catch_weight"):
        if len(weights) not in (1, len(fleets)):
            raise DataError(f"There are {len(fleets)} files of catches but {len(weights)} of catch weights.")
        inputs["catch_weight"] = stacked(
            {
                fleet: _complete(weights[k % len(weights)], years, ages, last_catch, catches[k])
                for k, fleet in enumerate(fleets)
            }
        )
    if "configuration" in found:
        order = [[*fleets, *surveys].index(name) for name in series]
        inputs |= read_configuration(found["configuration"][0], years, ages, len(fleets), order, len(plain))
        if np.ndim(flag := inputs.get("plus_group", [])) == 0:  # Older files have one flag, for the stock.
            inputs["plus_group"] = flag * (np.array(inputs["last_age"]) == ages[-1])
    catch = stacked({fleet: table.where(table > 0) for fleet, table in zip(fleets, catches, strict=True)})
    # As in SAM, the catches of an age that is given no F are left out.
    inputs["catch"] = (
        catch.loc[:, np.ravel(inputs["F_key"] >= 0)].reindex(columns=catch.columns)
        if "F_key" in inputs
        else catch
    )
    return Folder(inputs, found)


def _spanning(labels: list[pd.Index]) -> np.ndarray:
    return np.arange(min(each[0] for each in labels), max(each[-1] for each in labels) + 1)


def _complete(
    path: Path, years: np.ndarray, ages: np.ndarray, needed: int, catch: pd.DataFrame | None = None
) -> pd.DataFrame:
    """A year that the file lacks repeats the nearest, with a warning up to the year `needed`.

    A fleet's weights, given its `catch`, may have gaps wherever it caught nothing.
    """
    table = read_table(path)
    own = ages if catch is None else catch.columns
    if len(lacking := np.setdiff1d(own, table.columns)):
        raise DataError(
            f"{path} has no age {lacking[0]}, but the catches and surveys run from {ages[0]} to {ages[-1]}."
        )
    first = years[0] if catch is None else catch.index[0]
    if len(lacking := np.setdiff1d(np.arange(first, needed + 1), table.index)):
        message = (
            f"{path} lacks {len(lacking)} of the years, such as {lacking[-1]}. They repeat its nearest year."
        )
        warnings.warn(message, AdmbpyWarning, stacklevel=3)
    if catch is not None:
        table = table.mask(~(table >= 0) & ~(catch.reindex_like(table) > 0), 0.0)
    return table.reindex(years, method="nearest").reindex(columns=ages, fill_value=0.0)


def _find(folder: Path, given: Mapping[str, Any]) -> dict[str, list[Path]]:
    if not folder.is_dir():
        raise DataError(f"{folder} is not a folder.")
    for name in given.keys() - {*_NAMES, "configuration"}:
        raise DataError(
            f"`{name}` is not read from a file. Those that are: {', '.join(_NAMES)}, configuration."
        )
    paths = [
        path
        for place in (folder, folder / "data", folder / "conf")
        for path in sorted(place.glob("*"))
        if path.is_file()
    ]
    found = {name: _named(paths, name) for name in _NAMES} | {
        "configuration": [p for p in paths if p.suffix.lower() == ".cfg"]
    }
    found["configuration"] = [p for p in found["configuration"] if p.name.lower() == "model.cfg"] or found[
        "configuration"
    ]
    for name, chosen in given.items():
        chosen = [Path(each) for each in (chosen if isinstance(chosen, list | tuple) else [chosen])]
        found[name] = [each if each.exists() else folder / each for each in chosen]
    for name, paths in found.items():
        fleets = name.startswith("catch") and all(
            re.fullmatch(r"c[nw]_\w+", path.stem, re.IGNORECASE) for path in paths
        )
        if len(paths) > 1 and not fleets and name not in given:
            raise DataError(
                f"{folder} has several files that could be `{name}`: {', '.join(p.name for p in paths)}. "
                f"Name one, as in {name}={paths[-1].name}."
            )
        if name in _NEEDED and not paths:
            short, long, *_ = _NAMES[name].split()
            raise DataError(
                f"{folder} has no file for `{name}`, such as {short}.dat or {long}.txt. Name it, as in {name}=FILE."
            )
    if any(path.stem.lower().startswith("cn_sum") for path in found["catch"]):
        raise DataError(f"{folder} has catches summed over fleets (`cn_sum`), which this model cannot use.")
    return {name: paths for name, paths in found.items() if paths}


def _named(paths: list[Path], name: str) -> list[Path]:
    """Files whose whole name is one of the input's words; or else those that have one as a part, and hold data."""
    words, paths = _NAMES[name].split(), [path for path in paths if path.suffix.lower() in _SUFFIXES]
    exact = [path for path in paths if path.stem.lower() in words]
    partly = [path for path in paths if not set(words).isdisjoint(re.split(r"[\W_]+", path.stem.lower()))]
    # The suite's own index file is a list of the other files.
    exact, partly = (
        [path for path in each if any(line.numbers for line in lines_of(path)[:3])]
        for each in (exact, partly)
    )
    return exact or partly
