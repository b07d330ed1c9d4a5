"""The class of result for each kind of sweep."""

from typing import Any

from admbpy.core import storage
from admbpy.core.errors import DataError
from admbpy.results.sweep import Sweep
from admbpy.results.sweep_diagnostics import Grid, Jitter, LaplaceCheck, Retrospective
from admbpy.results.sweep_resampling import Bootstrap, Simulation, Study
from admbpy.sweeps import store

KINDS: dict[str, type[Sweep]] = {
    "simulation": Simulation,
    "bootstrap": Bootstrap,
    "study": Study,
    "jitter": Jitter,
    "grid": Grid,
    "retrospective": Retrospective,
    "laplace check": LaplaceCheck,
}


def load_sweep(path: storage.PathLike) -> Any:
    """The sweep in a folder, as far as it has got. The model is not needed, and no code is run."""
    record = store.read(path)
    if record.header["kind"] not in KINDS:
        raise DataError(
            f"{path} holds a sweep of the unknown kind {record.header['kind']!r}. Upgrade admbpy."
        )
    sweep = KINDS[record.header["kind"]](record)
    if len(sweep) < record.header["n"]:
        sweep._warn(stacklevel=3)
    return sweep
