"""The measurements. Each runs in a process of its own, started by run.py, and prints one line of JSON."""

import contextlib
import json
import os
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from statistics import median
from typing import Any
from unittest import mock

import cases
import jax
import numpy as np
import peer

from admbpy.results.result import record_of
from admbpy.xla.compiled import compiled
from admbpy.xla.options import compiler_options
from admbpy.xla.staging import staged


def seconds(work: Callable[[], Any], least: float = 1.0, fewest: int = 3) -> float:
    """The median of at least `fewest` runs, and of as many as fill `least` seconds."""
    times: list[float] = []
    while len(times) < fewest or sum(times) < least:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return median(times)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def fit(name: str) -> dict[str, Any]:
    """A warm fit with standard errors beside nlminb and sdreport, once both are seen to agree."""
    case = cases.CASES[name]()
    ours = case.model.fit()
    once = seconds(case.model.fit, 0, 1)
    taken: list[float] = []
    repeats = 21 if once < 0.1 else 5 if once < 1 else 3
    theirs = peer.fit(case, repeats, between=lambda: taken.append(seconds(case.model.fit, 0.15, 1)))
    surface, x = record_of(ours).optimum.surface, record_of(ours).optimum.point.x
    log, free = surface.lower == 0, surface.free
    errors = (np.sqrt(np.diagonal(record_of(ours).results.covariance)) / np.where(log & free, x, 1))[free]
    estimates = np.where(log, np.log(np.where(x > 0, x, 1)), x)[free]
    gaps = {
        "objective": abs(ours.nll - theirs["nll"]),
        "estimates": np.abs((estimates - theirs["estimates"]) / errors).max(),
        "errors": np.abs(errors / theirs["errors"] - 1).max(),
    }
    if not ours.converged or gaps["objective"] > 1e-3 or gaps["estimates"] > 0.05 or gaps["errors"] > 0.02:
        raise SystemExit(f"{name}: the two fits differ: {gaps} {ours.problems}")
    return {"ours": median(taken), "tmb": median(theirs["seconds"]), "taping": theirs["taping"], **gaps}


def bootstrap(name: str, count: str, compared: str) -> dict[str, Any]:
    """Replicates a second. Ours include simulating the data; TMB is handed the same data ready-made."""
    case = cases.CASES[name]()
    base = case.model.fit()

    def sweep() -> Any:
        return base.bootstrap(int(count), seed=1, workers=1, progress=False)

    ours, simulated = sweep(), base.simulate(int(compared), seed=1)
    observed = record_of(base).optimum.stage.program.observed
    replicates = [{name: simulated.values(name)[k] for name in observed} for k in range(int(compared))]
    taken: list[float] = []
    theirs = peer.fit(case, 1, replicates, between=lambda: taken.append(seconds(sweep, 0, 1)))
    taping, fitting, nll, gradient = np.array(theirs["refits"]).T
    table = ours.table()[: len(nll)][ours.converged[: len(nll)]]
    excess = table["nll"].to_numpy() - nll[ours.converged[: len(nll)]]
    if np.median(np.abs(excess)) > 1e-4:
        raise SystemExit(f"{name}: the refits differ by {np.median(np.abs(excess))}")
    return {
        "ours": int(count) / np.mean(taken),
        "tmb": 1 / np.mean(taping + fitting),
        "tmb_untaped": 1 / np.mean(fitting),
        "converged": ours.converged.mean(),
        "gradient": table["max_gradient"].median(),
        "tmb_gradient": np.median(gradient),
        "worst_excess": excess.max(),
    }


def two_cores(name: str, count: str) -> dict[str, Any]:
    """How many times faster the same bootstrap is on two cores than on one, taken in turns."""
    base, allowed = cases.CASES[name]().model.fit(), sorted(os.sched_getaffinity(0))

    def on(cores: int) -> float:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), allowed[-cores:])
        return seconds(lambda: base.bootstrap(int(count), seed=1, workers=cores, progress=False), 0, 1)

    on(2)
    return {"gain": median(on(1) / on(2) for _ in range(5))}


def replicates(count: str) -> dict[str, Any]:
    """A long sweep that keeps one number a replicate."""
    base = cases.catch_at_age().model.fit()
    base.bootstrap(100, seed=0, keep=["a50"], progress=False)
    began = time.perf_counter()
    sweep = base.bootstrap(int(count), seed=1, keep=["a50"], progress=False)
    taken = time.perf_counter() - began
    return {"seconds": taken, "megabytes": peak_megabytes(), "converged": float(sweep.converged.mean())}


def growth(builder: str, *sizes: str) -> dict[str, Any]:
    """A warm fit's time and the process's memory, and how near the fit is to the cost of its derivatives."""
    model = getattr(cases, builder)(*map(int, sizes)).model
    fitted = model.fit()
    taken, memory = seconds(model.fit), peak_megabytes()
    optimum = record_of(fitted).optimum
    form, stage, (x, _, _, u) = optimum.backend, optimum.stage, optimum.point
    # Steps of a tenth of a standard error, so that the random effects have some way to go, as in a fit.
    points = x + np.cos(np.arange(100 if taken < 1 else 5))[:, None] * 0.1 * np.sqrt(
        np.diagonal(record_of(fitted).results.covariance)
    )

    def each(bind: Callable[[Any], Callable[[Any], Any]], inputs: Any) -> float:
        loop = jax.jit(lambda inputs, points: jax.lax.map(bind(inputs), points))
        program = loop.lower(inputs, points).compile(compiler_options())
        return seconds(lambda: jax.block_until_ready(program(inputs, points)), 0.3) / len(points)

    def value_of(inputs: Any) -> Callable[[Any], Any]:
        joint = stage.program.bind(inputs)
        return staged(lambda x: joint.value(x, u + 1e-9 * x[0]))

    def gradient_of(inputs: Any) -> Callable[[Any], Any]:
        evaluate = form.objective.bind(inputs)
        return lambda x: evaluate(x, u)[:2]

    value, gradient = each(value_of, stage.inputs), each(gradient_of, form.inputs)
    whole, parts = _time_by_program(model.fit)
    # Beside a Laplace gradient BFGS's own arithmetic is nothing. Without one it must be left out.
    if not len(u):
        parts["_descend"] = min(parts["_descend"], optimum.evaluations * gradient)
    return {
        "parameters": len(x),
        "effects": len(u),
        "seconds": taken,
        "megabytes": memory,
        "converged": fitted.converged,
        "evaluations": optimum.evaluations,
        "gradient_over_value": gradient / value,
        "fit_over_derivatives": whole / sum(parts.values()),
    }


def _time_by_program(work: Callable[[], Any]) -> tuple[float, dict[str, float]]:
    """The mean seconds of the work, and of each compiled program that it calls."""
    parts: defaultdict[str, float] = defaultdict(float)
    call = compiled.__call__
    times: list[float] = []

    def timed(program: compiled, *arguments: Any) -> Any:
        began = time.perf_counter()
        result = call(program, *arguments)
        parts[program.name.rpartition(".")[2]] += time.perf_counter() - began
        return result

    with mock.patch.object(compiled, "__call__", timed):
        while sum(times) < 1:
            times.append(seconds(work, 0, 1))
    return sum(times) / len(times), {name: spent / len(times) for name, spent in parts.items()}


def mcmc() -> dict[str, Any]:
    import mcmc

    return mcmc.run()


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]), default=float))
