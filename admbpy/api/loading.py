"""Opening whatever admbpy has saved."""

from typing import Any

from admbpy import storage
from admbpy.errors import DataError
from admbpy.api.fit import Fit
from admbpy.inference import stored


def load(path: storage.PathLike) -> Any:
    """A saved fit. The model is not needed, and no code in the file is run."""
    _, header, arrays = storage.read_archive(path, {"fit": stored.FIT_VERSION})
    try:
        return Fit(stored.restore_fit(header, arrays), None, header["provenance"])
    except (KeyError, TypeError) as error:
        raise DataError(f"{path} is damaged: it lacks {error}.") from error
