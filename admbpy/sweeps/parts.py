"""One file of a stored sweep's rows, and the checks that it is what was written."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from admbpy.core import storage
from admbpy.core.errors import DataError
from admbpy.core.verdict import Status
from admbpy.sweeps import rows

_NAME = re.compile(r"rows-(\d+)-(\d+)\.npy")
_SUSPICIOUS_ZEROS = 16
"""So many zeros in a row, where the base fit has fractions, are more likely damage than estimates."""


def digest(content: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def file_digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class StoredPart:
    """`rows-START-STOP.npy`, and from format 2 `check-START-STOP.json`, with its checksum and messages."""

    def __init__(self, folder: Path, start: int, stop: int, width: int, has_check: bool = True) -> None:
        self.start, self.stop, self._width, self._has_check = start, stop, width, has_check
        self.path = folder / f"rows-{start:010d}-{stop:010d}.npy"
        self._check_path = folder / f"check-{start:010d}-{stop:010d}.json"
        self._checked: tuple[int, int] | None = None
        """The file's size and time of change when it was last found sound."""

    @classmethod
    def all_in(cls, folder: Path, width: int, has_checks: bool = True) -> list["StoredPart"]:
        """Those that cover the rows from 0 without a gap, checked. Two runs at once may overlap, with equal rows."""
        matches = (_NAME.fullmatch(entry.name) for entry in folder.iterdir())
        found = [cls(folder, int(match[1]), int(match[2]), width, has_checks) for match in matches if match]
        chain: list[StoredPart] = []
        for part in sorted(found, key=lambda part: (part.start, -part.stop)):
            if part.start <= (chain[-1].stop if chain else 0) < part.stop:
                part.rows()
                chain.append(part)
        return chain

    def write(self, block: np.ndarray, messages: Mapping[int, str]) -> None:
        """The check goes first, so that rows are never without one."""
        self.write_check(block, messages)
        with storage.replacing(self.path) as file:
            np.save(file, block)

    def write_check(self, block: np.ndarray, messages: Mapping[int, str]) -> None:
        texts = {str(number): text for number, text in sorted(messages.items())}
        check = {"rows": hashlib.sha256(block.data).hexdigest(), "messages": texts}
        storage.write_atomically(self._check_path, json.dumps({**check, "checksum": digest(check)}, indent=1))

    def rows(self) -> np.ndarray:
        """Mapped from the file, which is checked again if it has changed."""
        try:
            status = self.path.stat()
            block = np.load(self.path, mmap_mode="r", allow_pickle=False)
            if self._checked == (status.st_size, status.st_mtime_ns) or self._is_sound(block):
                self._checked = status.st_size, status.st_mtime_ns
                return block
        except DataError:
            raise
        except Exception as error:  # NumPy's parser of a damaged header raises many kinds.
            raise self._damaged(self.path) from error
        raise self._damaged(self.path)

    def messages(self) -> dict[int, str]:
        texts = self._read_check()["messages"] if self._has_check else {}
        return {int(number): text for number, text in texts.items()}

    def suspicion(self, base: np.ndarray) -> str | None:
        """For format 1: a warning about a run of zeros that no other check would notice."""
        zero = (self.rows()[:, base % 1 > 0] == 0).ravel()
        edges = np.flatnonzero(np.diff(zero, prepend=False, append=False))
        if (edges[1::2] - edges[::2]).max(initial=0) < _SUSPICIOUS_ZEROS:
            return None
        return (
            f"{self.path} may be damaged: it has a long run of exact zeros where the base fit has none, and its "
            "format has no checksum. Unless such zeros are expected, run the sweep again."
        )

    def _is_sound(self, block: np.ndarray) -> bool:
        if block.shape != (self.stop - self.start, self._width) or block.dtype.str[1:] != "f8":
            return False
        if not np.array_equal(block[:, rows.REPLICATE], np.arange(self.start, self.stop)):
            return False
        if self._has_check:
            return hashlib.sha256(block.data).hexdigest() == self._read_check()["rows"]
        counts = block[:, rows.EVALUATIONS]
        known = np.isin(block[:, rows.STATUS], list(Status))
        return bool((known & (counts >= 0) & (counts == np.floor(counts))).all())

    def _read_check(self) -> dict[str, Any]:
        try:
            check = json.loads(self._check_path.read_bytes())
            if check.pop("checksum") == digest(check):
                return check
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            pass
        raise self._damaged(self._check_path)

    def _damaged(self, path: Path) -> DataError:
        return DataError(
            f"{path} is damaged or gone. Delete {self.path.name} and run the sweep again, which will make it anew."
        )
