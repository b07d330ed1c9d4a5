"""Opening a stored sweep as the class of its kind."""

from admbpy.core import storage
from admbpy.core.errors import DataError
from admbpy.results.sweeps.base import Sweep, warn
from admbpy.results.sweeps.bootstrap import Bootstrap
from admbpy.results.sweeps.evaluation import Evaluation
from admbpy.results.sweeps.grid import Grid
from admbpy.results.sweeps.jitter import Jitter
from admbpy.results.sweeps.laplace_check import LaplaceCheck
from admbpy.results.sweeps.retrospective import Retrospective
from admbpy.results.sweeps.simulation import Simulation
from admbpy.results.sweeps.study import Study
from admbpy.sweeps import store

_KINDS: tuple[type[Sweep], ...] = (
    Simulation,
    Bootstrap,
    Study,
    Jitter,
    Grid,
    Retrospective,
    LaplaceCheck,
    Evaluation,
)


def load_sweep(path: storage.PathLike) -> Sweep:
    """The sweep in a folder, as far as it has got. The model is not needed, and no code is run."""
    record = store.read(path)
    header = record.header
    kind = next((each for each in _KINDS if each.kind == header["kind"]), None)
    if kind is None:
        raise DataError(f"{path} holds a sweep of the unknown kind {header['kind']!r}. Upgrade admbpy.")
    sweep = kind(record)
    if len(sweep) < header["n"] or record.damage:
        warn(sweep, [problem for problem in sweep.problems if problem not in header["notes"]])
    return sweep
