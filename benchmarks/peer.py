"""Running a case in TMB or RTMB, through Rscript."""

import contextlib
import hashlib
import json
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from subprocess import PIPE, STDOUT
from typing import Any

import numpy as np
from scipy import sparse

TEMPLATES = Path(__file__).parent / "tmb"
RTMB = TEMPLATES.parent / "rtmb" / "first.R"
BUILDS = Path(tempfile.gettempdir()) / "admbpy-benchmarks"


def rscript(script: str, *arguments: str | Path, between: Callable[[], Any] = lambda: None) -> dict[str, Any]:
    """The script's last line, which is JSON. `between` is called whenever it waits for its turn."""
    if shutil.which("Rscript") is None:
        raise SystemExit("The benchmarks need R with TMB and jsonlite (Debian: r-cran-tmb r-cran-jsonlite).")
    command, lines = ["Rscript", TEMPLATES / script, *arguments], []
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=STDOUT, text=True) as process:
        for line in process.stdout or ():
            lines.append(line)
            if line == "your turn\n":
                between()
                print(file=process.stdin, flush=True)
    if process.returncode:
        raise RuntimeError(f"R failed:\n{''.join(lines)[-4000:]}")
    return json.loads(next(line for line in reversed(lines) if line.startswith("{")))


def build(template: str, again: bool = False) -> tuple[Path, float]:
    """The compiled template, without its suffix, and the seconds that compiling it took."""
    source = (TEMPLATES / f"{template}.cpp").read_bytes()
    folder = BUILDS / hashlib.sha256(source).hexdigest()[:12]
    record = folder / "compiled.json"
    if again or not record.exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        (folder / f"{template}.cpp").write_bytes(source)
        record.write_text(json.dumps(rscript("fit.R", "compile", folder / f"{template}.cpp")))
    return folder / template, json.loads(record.read_text())["seconds"]


def fit(
    case: Any,
    repeats: int,
    replicates: Sequence[Mapping[str, Any]] = (),
    between: Callable[[], Any] = lambda: None,
) -> dict[str, Any]:
    """Fit a case in TMB, and refit it to each replicate's data.

    `between` runs before each repeat and each tenth refit.
    """
    packed = {str(k): _pack(replicate) for k, replicate in enumerate(replicates)}
    with job_file(case, library=str(build(case.template)[0]), repeats=repeats, replicates=packed) as path:
        return rscript("fit.R", "fit", path, between=between)


def first_fit(case: Any) -> dict[str, Any]:
    """Tape and fit a case in RTMB, in an R that has not seen it."""
    with job_file(case) as path:
        return rscript(str(RTMB), path)


@contextlib.contextmanager
def job_file(case: Any, **more: Any) -> Iterator[str]:
    """A case with our starts and bounds. A parameter whose lower bound is 0 is passed as its log, without bounds."""
    from admbpy.model.model_problem import problem_of

    problem = problem_of(case.model)
    parameters, random = problem.parameters, problem.random
    free, log = parameters.phase >= 0, parameters.lower == 0
    start = np.where(log, np.log(np.maximum(parameters.start, 1e-300)), parameters.start)
    starts = parameters.unpack(start) | random.unpack(random.start)
    job = {
        "model": case.template,
        "data": _pack(case.data),
        "start": _pack({name: value for name, value in starts.items() if value.size}),
        "held": {
            name: held.ravel().tolist() for name, held in parameters.unpack(~free).items() if held.any()
        },
        "lower": list(map(str, np.where(log, -np.inf, parameters.lower)[free])),
        "upper": list(map(str, np.where(log, np.inf, parameters.upper)[free])),
        "random": [name for name in random.blocks if starts[name].size],
        **more,
    }
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(job, file)
        file.flush()
        yield file.name


def _pack(arrays: Mapping[str, Any]) -> dict[str, Any]:
    packed: dict[str, Any] = {}
    for name, value in arrays.items():
        if sparse.issparse(value):
            matrix = value.tocoo()
            places = {"rows": (matrix.row + 1).tolist(), "columns": (matrix.col + 1).tolist()}
            packed[name] = {"shape": matrix.shape, "values": matrix.data.tolist(), **places}
        else:
            values = np.asarray(value, float).ravel("F").tolist()
            packed[name] = {"shape": np.shape(value), "values": [None if np.isnan(v) else v for v in values]}
    return packed
