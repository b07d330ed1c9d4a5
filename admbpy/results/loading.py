"""Opening whatever admbpy has saved."""

import os
from typing import TYPE_CHECKING

from admbpy.core import storage
from admbpy.core.errors import DataError
from admbpy.inference import stored
from admbpy.inference.mcmc import stored as stored_chains
from admbpy.results.fit import Fit
from admbpy.results.fit_record import FitRecord
from admbpy.results.posterior import Posterior, PosteriorRecord

if TYPE_CHECKING:
    from admbpy.results.sweeps.base import Sweep


def load(path: storage.PathLike) -> "Fit | Posterior | Sweep":
    """A saved fit, posterior or sweep. The model is not needed, and no code in the file is run.

    Args:
        path: The file that `save` wrote, or the folder of a sweep.

    >>> fit.save("fit.zip")
    >>> ad.load("fit.zip").estimate("MSY") == fit.estimate("MSY")
    True
    """
    if os.path.isdir(path):
        from admbpy.results.sweeps.loading import load_sweep

        return load_sweep(path)
    kind, header, arrays = storage.read_archive(
        path, {"fit": stored.FIT_VERSION, stored_chains.KIND: stored_chains.VERSION}
    )
    try:
        if kind == stored_chains.KIND:
            chains = stored_chains.restore_chains(header, arrays)
            return Posterior(PosteriorRecord(chains, None, header["provenance"]))
        return Fit(FitRecord(stored.restore_fit(header, arrays), None, header["provenance"]))
    except (KeyError, TypeError) as error:
        raise DataError(f"{path} is damaged: it lacks {error}.") from error
