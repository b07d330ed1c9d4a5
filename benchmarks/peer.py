"""Running a case in TMB, through Rscript."""

import hashlib
import json
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

TEMPLATES = Path(__file__).parent / "tmb"
BUILDS = Path(tempfile.gettempdir()) / "admbpy-benchmarks"


def rscript(script: str, *arguments: str | Path) -> dict[str, Any]:
    if shutil.which("Rscript") is None:
        raise SystemExit("The benchmarks need R with TMB and jsonlite (Debian: r-cran-tmb r-cran-jsonlite).")
    done = subprocess.run(["Rscript", TEMPLATES / script, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed:\n{done.stdout[-2000:]}\n{done.stderr[-4000:]}")
    return json.loads(done.stdout.splitlines()[-1])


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
    template: str,
    model: Any,
    data: Mapping[str, Any],
    repeats: int,
    replicates: Sequence[Mapping[str, Any]] = (),
) -> dict[str, Any]:
    """Fit from the same starts and within the same bounds as `model`, and refit to each replicate's data."""
    from admbpy.template.model_problem import problem_of

    problem = problem_of(model)
    parameters, random = problem.parameters, problem.random
    job = {
        "library": str(build(template)[0]),
        "data": _pack(data),
        "start": _pack(parameters.unpack(parameters.start) | random.unpack(random.start)),
        "lower": list(map(str, parameters.lower)),
        "upper": list(map(str, parameters.upper)),
        "random": list(random.blocks),
        "repeats": repeats,
        "replicates": {str(k): _pack(replicate) for k, replicate in enumerate(replicates)},
    }
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(job, file)
        file.flush()
        return rscript("fit.R", "fit", file.name)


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
