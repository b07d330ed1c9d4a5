"""Matrices and draws as raw doubles: `admodel.hes`, `admodel.cov` and `.psv`."""

import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from admbpy.admb.files.lines import PathLike
from admbpy.admb.files.tokens import read_bytes
from admbpy.core.errors import DataError
from admbpy.core.storage import write_atomically

_INT = struct.Struct("=i")
_ESTIMATES_FOLLOW = -987


@dataclass(frozen=True, eq=False)
class MatrixFile:
    """`admodel.hes` or `admodel.cov`.

    `matrix` is on ADMB's internal scale and `scale` is d(natural)/d(internal), so the natural covariance is
    `matrix * np.outer(scale, scale)`. `hbf` is 0 for the sine transform of bounds and 1 for the logistic.
    Only the Hessian files of recent ADMB versions hold `estimates` (natural scale).
    """

    matrix: np.ndarray
    scale: np.ndarray
    hbf: int
    estimates: np.ndarray | None = None


def write_hes(
    path: PathLike, hessian: ArrayLike, scale: ArrayLike, estimates: ArrayLike, *, hbf: int = 0
) -> None:
    """Write `admodel.hes`; see `MatrixFile` for the scales."""
    tail = _INT.pack(_ESTIMATES_FOLLOW) + _doubles(path, "estimates", estimates, (np.size(scale),))
    write_atomically(path, _pack(path, hessian, scale, hbf) + tail)


def write_cov(path: PathLike, covariance: ArrayLike, scale: ArrayLike, *, hbf: int = 0) -> None:
    """Write `admodel.cov`; see `MatrixFile` for the scales."""
    write_atomically(path, _pack(path, covariance, scale, hbf))


def write_psv(path: PathLike, draws: ArrayLike, *, append: bool = False) -> None:
    """Write a `.psv` file from draws of shape (draws, parameters), after the file's own if `append`."""
    draws = np.asarray(draws, dtype=np.float64)
    if draws.ndim != 2 or draws.shape[1] == 0:
        raise DataError(f"Cannot write {path}: draws need the shape (draws, parameters), not {draws.shape}.")
    if append and Path(path).exists():
        earlier = read_psv(path)
        if earlier.shape[1] != draws.shape[1]:
            raise DataError(
                f"Cannot add draws of {draws.shape[1]} parameters to {path}, "
                f"whose draws have {earlier.shape[1]}."
            )
        draws = np.concatenate([earlier, draws])
    write_atomically(path, _INT.pack(draws.shape[1]) + draws.tobytes())


def read_hes(path: PathLike) -> MatrixFile:
    """Read `admodel.hes`."""
    content, n = _open(path)
    end = 8 + 8 * n * (n + 1)
    if len(content) == end + 4 + 8 * n and _INT.unpack_from(content, end)[0] == _ESTIMATES_FOLLOW:
        return _unpack(path, content[:end], n, np.frombuffer(content, np.float64, n, end + 4).copy())
    return _unpack(path, content, n)


def read_cov(path: PathLike) -> MatrixFile:
    """Read `admodel.cov`."""
    return _unpack(path, *_open(path))


def read_psv(path: PathLike) -> np.ndarray:
    """The draws in a `.psv` file, of shape (draws, parameters): natural scale, in the order of `.std`."""
    content, n = _open(path)
    whole, extra = divmod(len(content) - 4, 8 * n)
    if extra:
        raise DataError(
            f"{path} ends part-way through draw {whole + 1} of its {n} parameters. The run that wrote it may "
            f"have been stopped; its first {len(content) - extra} bytes hold the complete draws."
        )
    return np.frombuffer(content, np.float64, offset=4).reshape(whole, n).copy()


def _doubles(path: PathLike, what: str, values: ArrayLike, shape: tuple[int, ...]) -> bytes:
    array = np.asarray(values, dtype=np.float64)
    if array.shape != shape:
        raise DataError(f"Cannot write {path}: the {what} must have shape {shape}, not {array.shape}.")
    return array.tobytes()


def _pack(path: PathLike, matrix: ArrayLike, scale: ArrayLike, hbf: int) -> bytes:
    n = np.size(scale)
    head = _INT.pack(n) + _doubles(path, "matrix", matrix, (n, n))
    return head + _INT.pack(hbf) + _doubles(path, "scale", scale, (n,))


def _open(path: PathLike) -> tuple[bytes, int]:
    content = read_bytes(Path(path))
    if len(content) < 4 or (n := _INT.unpack_from(content)[0]) < 1:
        raise DataError(f"{path} does not start with a number of parameters: it is empty or not ADMB's.")
    return content, n


def _unpack(path: PathLike, content: bytes, n: int, estimates: np.ndarray | None = None) -> MatrixFile:
    middle = 4 + 8 * n * n
    if len(content) != middle + 4 + 8 * n:
        raise DataError(
            f"{path} has {len(content)} bytes, which does not fit its {n} parameters. Is it cut short?"
        )
    (hbf,) = _INT.unpack_from(content, middle)
    if hbf not in (0, 1):
        raise DataError(f"{path} is damaged: its flag for the transform of bounds is {hbf}, not 0 or 1.")
    matrix = np.frombuffer(content, np.float64, n * n, 4).reshape(n, n).copy()
    return MatrixFile(matrix, np.frombuffer(content, np.float64, n, middle + 4).copy(), hbf, estimates)
