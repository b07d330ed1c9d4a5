"""Files written whole or not at all; results as a zip of NumPy arrays and a JSON header, with no pickles."""

import contextlib
import json
import os
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from admbpy.core.errors import DataError

PathLike = str | os.PathLike[str]
_HEADER = "header.json"


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is completely written."""
    path = Path(path)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace `path` with `content`: text as UTF-8, line ends untouched."""
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    text = json.dumps({"format": f"admbpy {kind}", "version": version, **header}, indent=1)
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(
    path: PathLike, versions: Mapping[str, int]
) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """The kind, header and arrays. `versions` gives the newest known version of each acceptable kind."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            kind, version = header["format"].removeprefix("admbpy "), int(header["version"])
            arrays = {
                name.removesuffix(".npy"): np.load(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
                if name.endswith(".npy") and version <= versions.get(kind, 0)
            }
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error
    except Exception as error:
        raise DataError(f"{path} is not a file saved by admbpy, or it is damaged ({error}).") from error
    if kind not in versions:
        raise DataError(f"{path} holds a {kind}, not a {' or '.join(versions)}.")
    if version > versions[kind]:
        raise DataError(
            f"{path} has format version {version}, but this admbpy reads up to {versions[kind]}. Upgrade admbpy."
        )
    return kind, header, arrays
