"""The measurements. Each runs in a process of its own, started by run.py, and prints one line of JSON."""

import contextlib
import functools
import json
import os
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from statistics import median
from typing import Any

import cases
import jax
import numpy as np
import peer

import admbpy as ad
from admbpy.model.bound import bound_of
from admbpy.results.result import record_of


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


def first(name: str) -> dict[str, Any]:
    """From the data to standard errors beside RTMB, in a process that has fitted only another small model."""

    class Other(ad.Model):
        y, m, s, v = ad.Data("n"), ad.Parameter(0.0), ad.Parameter(0.0), ad.RandomEffect(0.0, "n")

        def procedure(self) -> None:
            self.process("v", ad.Normal(self.m, jax.numpy.exp(self.s)))
            self.observe("y", ad.Normal(self.v, 0.5))

    Other(y=[1.2, 0.3, 2.9, 3.1, 0.8, 4.4]).fit()
    case = cases.CASES[name]()
    kind, data = type(case.model), dict(bound_of(case.model).data.values)
    began = time.perf_counter()
    ours = kind(**data).fit()
    taken, theirs = time.perf_counter() - began, peer.first_fit(case)
    return {
        "ours": taken,
        "theirs": theirs["seconds"],
        "engine": ours.engine,
        **agreement(name, ours, theirs),
    }


def fit(name: str) -> dict[str, Any]:
    """A repeated fit with standard errors, on each engine, beside nlminb and sdreport."""
    case = cases.CASES[name]()
    jobs = {engine: functools.partial(case.model.fit, engine=engine) for engine in ("tape", "xla")}
    fits, taken = [job() for job in jobs.values()], defaultdict(list)
    once = seconds(jobs["xla"], 0, 1)

    def our_turn() -> None:
        for engine, job in jobs.items():
            taken[engine].append(seconds(job, 0.1, 1))

    theirs = peer.fit(case, 15 if once < 0.03 else 3, between=our_turn)
    for each in fits:
        agreement(name, each, theirs)
    return {"tmb": median(theirs["seconds"]), **{engine: median(times) for engine, times in taken.items()}}


def agreement(name: str, ours: ad.Fit, theirs: dict[str, Any]) -> dict[str, float]:
    """The gaps between two fits. No time is reported unless they are small."""
    optimum = record_of(ours).live("A benchmark")
    surface, x = optimum.surface, optimum.point.x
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
    return gaps


def bootstrap(name: str, count: str, compared: str) -> dict[str, Any]:
    """Replicates a second. Ours include simulating the data; TMB is handed the same data ready-made."""
    case = cases.CASES[name]()
    base = case.model.fit()

    def sweep() -> Any:
        return base.bootstrap(int(count), seed=1, workers=1, engine="xla", progress=False)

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
        return seconds(
            lambda: base.bootstrap(int(count), seed=1, workers=cores, engine="xla", progress=False), 0, 1
        )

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


def growth(builder: str, size: str, engine: str) -> dict[str, Any]:
    """The times of a first and of a repeated fit, and the process's memory. XLA's cache is off."""
    cases.state_space(20).model.fit()
    os.environ["ADMBPY_CACHE"] = "off"
    job = functools.partial(getattr(cases, builder)(int(size)).model.fit, engine=engine)
    began = time.perf_counter()
    fitted = job()
    once, (x, _, _, u) = time.perf_counter() - began, record_of(fitted).optimum.point
    figures = {"first": once, "again": seconds(job, 0.5, 1), "megabytes": peak_megabytes()}
    return {"parameters": len(x), "effects": len(u), "converged": fitted.converged, **figures}


def mcmc() -> dict[str, Any]:
    import mcmc

    return mcmc.run()


def swordfish() -> dict[str, Any]:
    import swordfish

    return swordfish.run()


def closed_loop(runs: str, side: str = "ours") -> dict[str, Any]:
    import closed_loop

    return getattr(closed_loop, side)(int(runs)) | {"megabytes": peak_megabytes()}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]), default=float))
