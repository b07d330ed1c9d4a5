"""Opening whatever admbpy has saved."""

import os
from typing import Any

from admbpy.core import storage
from admbpy.core.errors import DataError
from admbpy.inference import stored
from admbpy.results.fit import Fit


def load(path: storage.PathLike) -> Any:
    """A saved fit, posterior or sweep. The model is not needed, and no code in the file is run."""
    if os.path.isdir(path):
        from admbpy.results.sweep_loading import load_sweep

        return load_sweep(path)
    from admbpy.inference.mcmc import stored as chains
    from admbpy.results.posterior import restore_posterior

    kind, header, arrays = storage.read_archive(
        path, {"fit": stored.FIT_VERSION, chains.KIND: chains.VERSION}
    )
    if kind == chains.KIND:
        return restore_posterior(path, header, arrays)
    try:
        return Fit(stored.restore_fit(header, arrays), None, header["provenance"])
    except (KeyError, TypeError) as error:
        raise DataError(f"{path} is damaged: it lacks {error}.") from error
