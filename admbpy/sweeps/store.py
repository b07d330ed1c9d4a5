"""Where a sweep's rows are kept: in memory, or in a folder, whose format is in docs/sweeps.md."""

import json
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from admbpy.core import storage
from admbpy.core.errors import AdmbpyError, DataError
from admbpy.inference import stored
from admbpy.sweeps.rows import REPLICATE, STATUSES, Layout

VERSION = 1
HEADER, BASE = "sweep.json", "base.npy"

_PART = re.compile(r"rows-(\d+)-(\d+)\.npy")
_SECONDS_UNSAVED = 2.0
_BYTES_UNSAVED = 1 << 24


@dataclass(frozen=True, eq=False)
class Record:
    """A sweep's description and its rows, which are a matrix or else files that are read when asked for."""

    header: Mapping[str, Any]
    layout: Layout
    base: np.ndarray
    count: int
    source: np.ndarray | list["Part"]

    def columns(self, span: slice) -> np.ndarray:
        """Read-only, with a row for each replicate."""
        if isinstance(self.source, np.ndarray):
            values = self.source[:, span]
        else:
            values, done = np.empty((self.count, span.stop - span.start)), 0
            for part in self.source:
                stop = min(part.stop, self.count)
                if done < stop:
                    values[done:stop] = part.open(self.layout.width)[
                        done - part.start : stop - part.start, span
                    ]
                    done = stop
        values.flags.writeable = False
        return values


@dataclass(frozen=True)
class Part:
    start: int
    stop: int
    path: Path

    def open(self, width: int) -> np.ndarray:
        try:
            block = np.load(self.path, mmap_mode="r", allow_pickle=False)
            if block.shape == (self.stop - self.start, width) and block[0, REPLICATE] == self.start:
                return block
        except (OSError, ValueError, EOFError):
            pass
        raise DataError(
            f"{self.path} is damaged or gone. Delete it and run the sweep again, which will make it anew."
        )


def describe(layout: Layout) -> dict[str, Any]:
    sections = {section: stored.describe(quantities) for section, quantities in layout.sections.items()}
    return {"statuses": list(STATUSES), "columns": layout.columns(), "sections": sections}


class Memory:
    done = 0

    def __init__(self, header: Mapping[str, Any], layout: Layout, base: np.ndarray) -> None:
        try:
            self._rows = np.empty((header["n"], layout.width))
        except MemoryError:
            raise AdmbpyError(
                f"{header['n']:,} replicates of {layout.width:,} numbers each do not fit in memory. "
                "Name fewer quantities in `keep`, or stream them to a `path`."
            ) from None
        self._record = Record(header, layout, base, header["n"], self._rows)

    def add(self, block: np.ndarray) -> None:
        self._rows[self.done : self.done + len(block)] = block
        self.done += len(block)

    def close(self) -> Record:
        return self._record


class Folder:
    """Rows arrive in order and are written in whole files, so what is on disk is always the first so many."""

    def __init__(
        self, path: storage.PathLike, header: Mapping[str, Any], layout: Layout, base: np.ndarray
    ) -> None:
        self.path, self._layout = Path(path).absolute(), layout
        header = json.loads(
            json.dumps({"format": "admbpy sweep", "version": VERSION, **header, **describe(layout)})
        )
        earlier = read_header(self.path) if (self.path / HEADER).exists() else None
        if earlier is not None:
            _check_same(self.path, earlier, header)
        else:
            _make_folder(self.path)
            with storage.replacing(self.path / BASE) as file:
                np.save(file, base)
        if earlier is None or header["n"] > earlier["n"]:
            with storage.replacing(self.path / HEADER) as file:
                file.write(json.dumps({**(earlier or header), "n": header["n"]}, indent=1).encode())
        self._header, self._base = header, base
        parts = _parts(self.path, layout.width)
        self.done = self._saved = parts[-1].stop if parts else 0
        self._waiting: list[np.ndarray] = []
        self._last_saved = -np.inf

    def add(self, block: np.ndarray) -> None:
        self._waiting.append(block)
        self.done += len(block)
        full = (self.done - self._saved) * block[0].nbytes >= _BYTES_UNSAVED
        if full or time.monotonic() - self._last_saved >= _SECONDS_UNSAVED:
            self._save()

    def close(self) -> Record:
        self._save()
        parts = _parts(self.path, self._layout.width)
        return Record(self._header, self._layout, self._base, min(self._saved, self._header["n"]), parts)

    def _save(self) -> None:
        if self._waiting:
            block = np.concatenate(self._waiting)
            # Named by its own rows, so that it is right wherever an interrupt has fallen.
            start, stop = int(block[0, REPLICATE]), int(block[-1, REPLICATE]) + 1
            with storage.replacing(self.path / f"rows-{start:010d}-{stop:010d}.npy") as file:
                np.save(file, block)
            self._saved, self._waiting, self._last_saved = stop, [], time.monotonic()


def save(record: Record, path: storage.PathLike) -> None:
    folder = Folder(path, record.header, record.layout, record.base)
    if isinstance(record.source, np.ndarray):
        blocks = [(0, record.source)]
    else:
        blocks = ((part.start, part.open(record.layout.width)) for part in record.source)  # type: ignore[assignment]
    for start, block in blocks:
        if folder.done < min(start + len(block), record.count):
            folder.add(block[folder.done - start : record.count - start])
    folder.close()


def read(path: storage.PathLike) -> Record:
    """As many rows as have been written, even while the sweep is running."""
    path = Path(path).absolute()
    header = read_header(path)
    try:
        layout = Layout({section: stored.restore(each) for section, each in header["sections"].items()})
        base = np.load(path / BASE, allow_pickle=False).reshape(layout.width)
    except (KeyError, TypeError, AttributeError, OSError, ValueError, EOFError) as error:
        raise DataError(f"The sweep in {path} is damaged ({error!r}).") from error
    parts = _parts(path, layout.width)
    return Record(header, layout, base, parts[-1].stop if parts else 0, parts)


def read_header(path: Path) -> dict[str, Any]:
    try:
        header = json.loads((path / HEADER).read_bytes())
        ours, version = header["format"] == "admbpy sweep", int(header["version"])
    except OSError as error:
        raise DataError(f"{path} does not hold a sweep: cannot read {HEADER} ({error.strerror}).") from error
    except (ValueError, KeyError, TypeError):
        ours, version = False, 0
    if version > VERSION:
        raise DataError(
            f"{path} has format version {version}, but this admbpy reads up to {VERSION}. Upgrade admbpy."
        )
    if (
        not ours
        or not {"kind", "model", "n", "seed", "options", "notes", "identity", "signature"} <= header.keys()
    ):
        raise DataError(f"{path / HEADER} was not written by admbpy, or it is damaged.")
    return header


def stored_seed(path: storage.PathLike | None) -> int | None:
    return read_header(Path(path))["seed"] if path is not None and (Path(path) / HEADER).exists() else None


def _make_folder(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise DataError(f"{path} is a file, but a sweep is stored as a folder. Choose another `path`.")
    path.mkdir(parents=True, exist_ok=True)
    if any(not entry.name.startswith(".") and entry.name != BASE for entry in path.iterdir()):
        raise DataError(f"{path} holds other files and no {HEADER}. A sweep needs a new or empty folder.")


def _parts(path: Path, width: int) -> list[Part]:
    """The files that cover the rows from 0 without a gap. Two runs at once may overlap, with equal rows."""
    matches = ((_PART.fullmatch(entry.name), entry) for entry in path.iterdir())
    found = [Part(int(match[1]), int(match[2]), entry) for match, entry in matches if match]
    chain: list[Part] = []
    for part in sorted(found, key=lambda part: (part.start, -part.stop)):
        if part.start <= (chain[-1].stop if chain else 0) < part.stop:
            part.open(width)
            chain.append(part)
    return chain


def _check_same(path: Path, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    def differing(field: str) -> list[str]:
        return sorted(key for key in {*old[field], *new[field]} if old[field].get(key) != new[field].get(key))

    def refuse(what: str) -> DataError:
        return DataError(
            f"{path} holds a sweep {what}, so it cannot be resumed. Choose another `path`, or delete it."
        )

    if old["kind"] != new["kind"]:
        raise refuse(f"of another kind ({old['kind']})")
    if old["seed"] != new["seed"]:
        raise refuse(f"with the seed {old['seed']}, not {new['seed']}")
    if "data" in differing("identity"):
        before, now = old["identity"]["data"], new["identity"]["data"]
        names = ", ".join(f"`{name}`" for name in {**before, **now} if before.get(name) != now.get(name))
        raise refuse(f"of other data ({names})")
    if "model" in differing("identity"):
        raise refuse("of another model, or from another version of it, of admbpy or of JAX")
    if differing("identity") or differing("options"):
        raise refuse(f"with other settings ({', '.join(differing('identity') + differing('options'))})")
    if old.get("columns") != new["columns"]:
        raise refuse("that keeps other quantities")
    before, now = np.array(old["signature"], float), np.array(new["signature"], float)
    if before.shape != now.shape or not np.allclose(before, now, 1e-5, 1e-8, equal_nan=True):
        raise refuse("from other estimates, fixed or true values, or another resampler")
