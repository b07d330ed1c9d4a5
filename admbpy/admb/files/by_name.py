"""Choosing a reader by a file's name."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from admbpy.admb.files.binary import read_cov, read_hes, read_psv
from admbpy.admb.files.lines import PathLike
from admbpy.admb.files.parameters import read_bar, read_par, read_pin
from admbpy.admb.files.profiles import read_plt
from admbpy.admb.files.reports import read_rep
from admbpy.admb.files.uncertainty import read_cor, read_eva, read_std
from admbpy.core.errors import DataError

_READERS: dict[str, Callable[[PathLike], Any]] = {
    r"par|p\d\d": read_par,
    r"bar|bin|b\d\d": read_bar,
    r"rep|r\d\d": read_rep,
    "pin": read_pin,
    "std": read_std,
    "cor": read_cor,
    "eva": read_eva,
    "plt": read_plt,
    "psv": read_psv,
    "hes": read_hes,
    "cov": read_cov,
}


def read_admb(path: PathLike) -> Any:
    """Read one of ADMB's files, whether ADMB or admbpy wrote it.

    | File | Result |
    |---|---|
    | `.par`, `.p01` | `ParFile`: `values` by name, `objective`, `max_gradient`, `n_parameters` |
    | `.std` | DataFrame of `name`, `value`, `se` |
    | `.cor` | `CorFile`: `table`, `correlation`, `covariance`, `log_determinant` |
    | `.rep`, `.r01` | dict of arrays by label |
    | `.plt` | `PltFile`: `profile` and `normal`, each with `values`, `density`, `limits` |
    | `.psv` | array of shape (draws, parameters) |
    | `.pin`, `.bar`, `.bin`, `.b01`, `.eva` | vector |
    | `admodel.hes`, `admodel.cov` | `MatrixFile`: `matrix`, `scale`, `hbf`, `estimates` |
    """
    extension = Path(path).suffix.lower()[1:]
    for pattern, reader in _READERS.items():
        if re.fullmatch(pattern, extension):
            return reader(path)
    if extension in ("dat", "ctl"):
        raise DataError(
            f"{path} has no names or shapes of its own: read it with its template, or a TokenReader."
        )
    raise DataError(
        f"{path} is not named like a file of ADMB's: .par, .p01, .pin, .bar, .std, .cor, .rep, .eva, .plt, "
        ".psv, admodel.hes or admodel.cov."
    )
