"""`--data FOLDER`: a stock's ICES files, for the state-space age model."""

import hashlib
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from admbpy.cli import console
from admbpy.core.errors import AdmbpyError, DataError
from admbpy.models import ices


@dataclass(frozen=True)
class FolderInputs:
    """It has what the commands use of `Inputs`."""

    values: Mapping[str, Any]
    folder: ices.Folder
    account: str
    note: None = None

    @property
    def checksums(self) -> dict[str, str]:
        paths = [path for paths in self.folder.files.values() for path in paths]
        return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}

    def located(self, error: AdmbpyError) -> AdmbpyError:
        """An error about an input, with the file that it came from."""
        name = str(error).partition("`")[2].partition("`")[0].partition("[")[0]
        paths = self.folder.files.get(
            name, self.folder.files.get("configuration") if name in self.folder.inputs else None
        )
        return type(error)(f"{error} (`{name}` is from {', '.join(map(str, paths))}.)") if paths else error


def supply_folder(model: Any, options: Namespace, settings: Mapping[str, Any]) -> tuple[Any, FolderInputs]:
    """`--data` is the folder, and then `INPUT=FILE` for any file that its name does not identify."""
    folders = [each for each in options.data if Path(each).is_dir()]
    named = [each.partition("=") for each in options.data if each not in folders]
    if len(folders) != 1 or not all(equals for _, equals, _ in named) or options.use or options.ignore:
        raise DataError(
            "This model reads one folder of ICES files: --data FOLDER, and then INPUT=FILE for any with "
            "an unusual name."
        )
    found = ices.read_folder(
        folders[0], **{name: [file for each, _, file in named if each == name] for name, _, _ in named}
    )
    values = found.inputs | dict(settings)
    try:
        model = model(**values)
    except AdmbpyError as error:
        raise FolderInputs(values, found, "").located(error) from None
    rows = [(name, ", ".join(path.name for path in paths)) for name, paths in found.files.items()]
    rows += [] if "configuration" in found.files else [("configuration", "none found, so SAM's defaults")]
    rows += [(name, f"set to {value}") for name, value in settings.items()]
    years, ages = model.labels("year"), model.labels("age")
    heading = f"Years {years[0]} to {years[-1]}, ages {ages[0]} to {ages[-1]}; series: {console.listed(model.series)}"
    observed = sum(
        np.isfinite(each).sum()
        for each in (model.catch, model.index, model.biomass_index)
        if each is not None
    )
    footing = f"{observed:,} observations. As in SAM, a value that is not positive counts as missing."
    return model, FolderInputs(values, found, "\n".join([heading, console.columns(rows), footing]))
