"""A closed loop in which a Schaefer model is refitted every year, here and on RTMB.

The model and the data are those that `admbpy new` writes. The procedure takes three quarters of the estimated Fmsy.
"""

import json
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import peer

import admbpy as ad

YEARS = 30
_STARTER = Path(ad.__file__).parent / "cli" / "starter"


def procedure(data: Any, estimates: Any) -> float:
    return 0.75 * estimates.r / 2 * estimates.biomass[-1]


def _model() -> ad.Model:
    names: dict[str, Any] = {"__name__": "starter"}
    exec((_STARTER / "model.py.txt").read_text(encoding="utf-8"), names)
    table = ad.read_table(_STARTER / "stock.csv")
    return names["Schaefer"](catch=table.iloc[:, 0], index=table.iloc[:, 1:])


def ours(runs: int) -> dict[str, float]:
    """The time includes tracing the model at each length."""
    warnings.simplefilter("ignore", ad.AdmbpyWarning)
    fit, began = _model().fit(), time.perf_counter()
    result = fit.mse(procedure, runs, years=YEARS, seed=1, progress=False)
    failed = result.values("failed_refits").mean() / YEARS
    return {
        "seconds": time.perf_counter() - began,
        "catch": result.performance().mean_catch.item(),
        "failed": failed,
    }


def theirs(runs: int) -> dict[str, float]:
    """RTMB is given the operating models, and starts each refit from that of the year before."""
    model: Any = _model()
    fit = model.fit()
    draws, names = fit.draws(runs, seed=1), ("r", "K", "q", "sigma")
    job = {
        "catch": model.catch.tolist(),
        "index": [[None if np.isnan(each) else each for each in row] for row in model.index.tolist()],
        "start": np.log(np.hstack([fit.estimate(name) for name in names])).tolist(),
        "truths": np.column_stack([*(draws[name] for name in names), draws["biomass"][:, -1]]).tolist(),
        "years": YEARS,
    }
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(job, file)
        file.flush()
        return peer.rscript(str(peer.RTMB.with_name("closed_loop.R")), file.name)
