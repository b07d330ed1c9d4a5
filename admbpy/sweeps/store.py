"""Where a sweep's rows are kept: in memory, or in a folder, whose format is in docs/formats.md."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from admbpy.core import storage
from admbpy.core.errors import AdmbpyError, DataError
from admbpy.core.verdict import Status
from admbpy.inference import stored
from admbpy.sweeps.parts import StoredPart, digest, file_digest
from admbpy.sweeps.record import Header, SweepRecord
from admbpy.sweeps.rows import REPLICATE, Columns

VERSION = 2
HEADER, BASE = "sweep.json", "base.npy"

_SECONDS_UNSAVED = 2.0
_BYTES_UNSAVED = 1 << 24


class Memory:
    """Rows in one matrix. It is the only part of its record."""

    start = done = 0

    def __init__(self, header: Header, columns: Columns, base: np.ndarray) -> None:
        try:
            self._rows = np.empty((header["n"], columns.width))
        except MemoryError:
            raise AdmbpyError(
                f"{header['n']:,} replicates of {columns.width:,} numbers each do not fit in memory. "
                "Name fewer quantities in `keep`, or stream them to a `path`."
            ) from None
        self.stop, self._description = header["n"], (header, columns, base)
        self._messages: dict[int, str] = {}

    def add(self, block: np.ndarray, messages: Mapping[int, str]) -> None:
        self._rows[self.done : self.done + len(block)] = block
        self._messages |= messages
        self.done += len(block)

    def rows(self) -> np.ndarray:
        return self._rows

    def messages(self) -> dict[int, str]:
        return self._messages

    def close(self) -> SweepRecord:
        return SweepRecord(*self._description, self.stop, [self])


class Folder:
    """Rows arrive in order and are written in whole files, so what is on disk is always the first so many."""

    def __init__(self, path: storage.PathLike, header: Header, columns: Columns, base: np.ndarray) -> None:
        self.path, self._columns, self._base = Path(path).absolute(), columns, base
        sections = {section: stored.describe(each) for section, each in columns.sections.items()}
        layout = {
            "statuses": [each.word for each in Status],
            "columns": columns.names(),
            "sections": sections,
        }
        self._header = new = json.loads(json.dumps({**header, **layout}))
        if (old := stored_header(self.path)) is None:
            _make_folder(self.path)
            with storage.replacing(self.path / BASE) as file:
                np.save(file, base)
            self._write_header(new)
            self.done = 0
        else:
            _check_same(self.path, old, new)
            record, outdated = read(self.path), old["version"] < VERSION
            for part in cast(list[StoredPart], record.parts) if outdated else ():
                part.write_check(part.rows(), {})
            notes = [*old["notes"], *record.damage]
            new["notes"] = list(dict.fromkeys([*new["notes"], *notes]))
            if outdated or new["n"] > old["n"]:
                self._write_header({**old, **layout, "notes": notes, "n": max(old["n"], new["n"])})
            self.done = record.count
        self._saved, self._last_saved = self.done, -np.inf
        self._waiting: list[np.ndarray] = []
        self._messages: dict[int, str] = {}

    def add(self, block: np.ndarray, messages: Mapping[int, str]) -> None:
        self._messages |= messages
        self._waiting.append(block)
        self.done += len(block)
        full = (self.done - self._saved) * block[0].nbytes >= _BYTES_UNSAVED
        if full or time.monotonic() - self._last_saved >= _SECONDS_UNSAVED:
            self._save()

    def close(self) -> SweepRecord:
        self._save()
        parts, count = StoredPart.all_in(self.path, self._columns.width), min(self._saved, self._header["n"])
        return SweepRecord(self._header, self._columns, self._base, count, [*parts])

    def _save(self) -> None:
        if self._waiting:
            block = np.concatenate(self._waiting)
            # Named by its own rows, so that it is right wherever an interrupt has fallen.
            start, stop = int(block[0, REPLICATE]), int(block[-1, REPLICATE]) + 1
            messages = {number: text for number, text in self._messages.items() if start <= number < stop}
            StoredPart(self.path, start, stop, self._columns.width).write(block, messages)
            self._saved, self._waiting, self._messages, self._last_saved = stop, [], {}, time.monotonic()

    def _write_header(self, header: Mapping[str, Any]) -> None:
        own = {"format": "admbpy sweep", "version": VERSION, "base": file_digest(self.path / BASE)}
        whole = {**own, **header, **own}
        storage.write_atomically(
            self.path / HEADER, json.dumps({**whole, "checksum": digest(whole)}, indent=1)
        )


def save(record: SweepRecord, path: storage.PathLike) -> None:
    header: Header = {**record.header, "notes": [*record.header["notes"], *record.damage]}
    folder = Folder(path, header, record.columns, record.base)
    for part in record.parts:
        if folder.done < (stop := min(part.stop, record.count)):
            folder.add(part.rows()[folder.done - part.start : stop - part.start], part.messages())
    folder.close()


def read(path: storage.PathLike) -> SweepRecord:
    """As many rows as have been written, even while the sweep is running. Every file is checked."""
    path = Path(path).absolute()
    header = _read_header(path)
    has_checks = header["version"] > 1
    try:
        columns = Columns({section: stored.restore(each) for section, each in header["sections"].items()})
        base = np.load(path / BASE, allow_pickle=False).reshape(columns.width)
    except Exception as error:
        raise DataError(f"The sweep in {path} is damaged ({error!r}).") from error
    if base[REPLICATE] != -1 or (has_checks and file_digest(path / BASE) != header["base"]):
        raise DataError(f"{path / BASE} is damaged. Run the sweep again, with another `path`.")
    parts = StoredPart.all_in(path, columns.width, has_checks)
    damage = () if has_checks else tuple(filter(None, (part.suspicion(base) for part in parts)))
    return SweepRecord(cast(Header, header), columns, base, parts[-1].stop if parts else 0, [*parts], damage)


def stored_header(path: storage.PathLike | None) -> dict[str, Any] | None:
    """That of the sweep at `path`, if there is one."""
    return _read_header(Path(path)) if path is not None and (Path(path) / HEADER).exists() else None


def _read_header(path: Path) -> dict[str, Any]:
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
    if ours and version == 1 and "checksum" not in header:
        header["engine"] = "xla"  # It was the only one.
    elif ours:
        ours = header.pop("checksum", None) == digest(header)
    if not ours or not Header.__required_keys__ <= header.keys():
        raise DataError(f"{path / HEADER} was not written by admbpy, or it is damaged.")
    return header


def _make_folder(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise DataError(f"{path} is a file, but a sweep is stored as a folder. Choose another `path`.")
    path.mkdir(parents=True, exist_ok=True)
    if any(not entry.name.startswith(".") and entry.name != BASE for entry in path.iterdir()):
        raise DataError(f"{path} holds other files and no {HEADER}. A sweep needs a new or empty folder.")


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
    if old["engine"] != new["engine"]:
        raise refuse(f"that ran on the engine {old['engine']!r}, not {new['engine']!r}")
    if old.get("columns") != new["columns"]:
        raise refuse("that keeps other quantities")
    before, now = np.array(old["signature"], float), np.array(new["signature"], float)
    if before.shape != now.shape or not np.allclose(before, now, 1e-5, 1e-8, equal_nan=True):
        raise refuse("from other estimates, fixed or true values, or another resampler")
