"""`-mcmc` and `-mceval`: chains into a .psv file, and back out of one."""

import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from admbpy.admb import files
from admbpy.admb.drivers import Driver
from admbpy.admb.files.parameters import read_pin
from admbpy.admb.flags import Flags
from admbpy.admb.internal import Active
from admbpy.admb.outputs import OutputFiles
from admbpy.core.errors import AdmbpyError, AdmbpyWarning, DataError
from admbpy.core.storage import write_atomically
from admbpy.inference.mcmc import run
from admbpy.inference.mcmc.chains import Chains, joined
from admbpy.inference.mcmc.plan import Plan
from admbpy.results.posterior import Posterior, PosteriorRecord
from admbpy.search.phases import Optimum

_TUNED = 2500
_ADAPTATION = {
    "accept_stat__": "acceptance",
    "stepsize__": "step_size",
    "treedepth__": "depth",
    "n_leapfrog__": "evaluations",
    "divergent__": "divergent",
    "energy__": "energy",
    "lp__": "log_density",
}


def plan_for(flags: Flags) -> tuple[Plan, int]:
    """The chain that the flags ask for, and its number of draws after the warm-up."""
    nuts, total = "-nuts" in flags, flags.iterations
    thin = flags.get("-mcsave", 1 if _saves(flags) else max(1, total // 10_000))
    count = total // thin
    if not count:
        raise AdmbpyError(f"-mcsave {thin} is more than the {total} iterations, so nothing would be saved.")
    steps = flags.get("-warmup", total // 2) if nuts else flags.get("-mcscale", min(_TUNED, total // 2))
    warmup = 0 if "-mcnoscale" in flags else min(-(-steps // thin), count - 1)
    plan = Plan(
        chains=1,
        seed=flags.get("-mcseed", 0),
        method="nuts" if nuts else "metropolis",
        random_effects="sample" if "-mcmc2" in flags else "integrate",
        warmup=warmup * thin,
        thin=thin,
        target_acceptance=flags.get("-adapt_delta") if nuts else None,
        max_depth=flags.get("-max_treedepth", 12),
        keep_warmup="-mcr" not in flags,
        step_size=flags.get("-hyeps") if nuts else None,
        adapt_step=not (nuts and "-hyeps" in flags),
        adapt_metric=nuts,
        effects_at_mode=True,
    )
    return plan, count - warmup * plan.keep_warmup


def sample(optimum: Optimum, flags: Flags, outputs: OutputFiles, progress: bool) -> Posterior:
    (plan, count), active, psv = plan_for(flags), outputs.active(optimum), outputs.path("psv")
    x, u = optimum.point.x, optimum.point.u
    if "-mcr" in flags:
        xs, us = _read_draws(psv, active, x, u, optimum.integrated)
        x, u = xs[-1], us[-1]
        # The same seed would repeat the first part's random numbers.
        plan = replace(plan, seed=int(np.random.SeedSequence([plan.seed, len(xs)]).generate_state(1)[0]))
    elif "-mcpin" in flags:
        path = Path(flags.get("-mcpin"))
        values = read_pin(path)
        if len(values) == len(active):
            values = np.append(values, u[optimum.integrated])
        (x,), (u,) = _points(path, values[None], active, x, u, optimum.integrated)
    covariance = _proposal(optimum, flags, outputs, active)
    if "-mcmult" in flags and plan.method == "metropolis":
        sampled = optimum.surface.free.sum() + optimum.integrated.sum() * ("-mcmc2" in flags)
        usual = plan.completed(max(int(sampled), 1), False).step_size or 1.0
        plan = replace(plan, step_size=usual * flags.get("-mcmult") ** 0.5)
    seconds = 60 * flags.get("-duration", math.inf)
    chains = run.sample(
        optimum, plan, count, starts=[(x, u)], covariance=covariance, progress=progress, seconds=seconds
    )
    if chains.shortfall:
        tuned = chains.warmup is None or chains.warmup.values.shape[1] == plan.warmup_draws
        when = f"{chains.shortfall} draws short" if tuned else "before its warm-up was over"
        _warn(f"The chain was stopped {when}.")
    if _saves(flags):
        (xs,), (us,) = chains.free_values(warmup=True)
        draws = np.hstack([active.values(xs), us[:, optimum.integrated]])
        files.write_psv(psv, draws, append="-mcr" in flags)
        if "-nuts" in flags or "-rwm" in flags:
            internal = np.hstack([active.internal(draws[:, : len(active)]), draws[:, len(active) :]])
            _write_for_adnuts(chains, internal, outputs, "-mcr" in flags)
    else:
        _warn(f"As in ADMB, no draws are saved in {psv.name} without -mcsave.")
    return Posterior(PosteriorRecord(chains, None, {}))


def evaluate(driver: Driver, last_phase: int, outputs: OutputFiles) -> int:
    """Run the model at each saved draw. Returns their number."""
    (x, x_phases), (u, u_phases) = driver.starting_point()
    free, integrated = ((phases >= 0) & (phases <= last_phase) for phases in (x_phases, u_phases))
    xs, us = _read_draws(outputs.path("psv"), Active(driver.problem.parameters, free), x, u, integrated)
    driver.evaluate_draws(last_phase, xs, us, outputs.beside(f"{outputs.prefix.name}_mceval.csv"))
    return len(xs)


def _saves(flags: Flags) -> bool:
    return any(name in flags for name in ("-mcsave", "-nuts", "-rwm"))


def _read_draws(
    path: Path, active: Active, x: np.ndarray, u: np.ndarray, integrated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    draws = files.read_psv(path) if path.exists() else np.zeros((0, 0))
    if not len(draws):
        raise DataError(f"There are no draws in {path}. Make some first, with -mcmc N -mcsave K.")
    return _points(path, draws, active, x, u, integrated)


def _points(
    path: Path, draws: np.ndarray, active: Active, x: np.ndarray, u: np.ndarray, integrated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of active parameters and then random effects, as rows of x and of u."""
    if draws.shape[1] != len(active) + integrated.sum():
        effects = f" and {integrated.sum()} random effects" if integrated.any() else ""
        raise DataError(
            f"{path} has {draws.shape[1]} values to a draw, but the model has {len(active)} active "
            f"parameters{effects}. It is from another model, or from other phases."
        )
    values, us = draws[:, : len(active)], np.repeat(u[None], len(draws), axis=0)
    us[:, integrated] = draws[:, len(active) :]
    good = np.isfinite(draws).all(axis=1) & ((values >= active.lower) & (values <= active.upper)).all(axis=1)
    if not good.all():
        raise DataError(
            f"{path}: draw {np.argmin(good) + 1} is not finite, or is outside the model's bounds."
        )
    return active.placed(x, values), us


def _proposal(optimum: Optimum, flags: Flags, outputs: OutputFiles, active: Active) -> np.ndarray | None:
    """The covariance of the free values, or None for the sampler to take it from the curvature."""
    path, covariance = outputs.beside("admodel.cov"), None
    if "-mcdiag" in flags:
        scale = active.scale(active.values(optimum.point.x))
        covariance = np.diag(np.where(scale > 0, scale, 1e-3 * np.nan_to_num(active.width)) ** 2)
    elif path.exists() and ("-mcrb" in flags or "-nohess" in flags or "-noest" in flags):
        stored = files.read_cov(path)
        if len(stored.scale) != len(active):
            raise DataError(
                f"{path} is of {len(stored.scale)} parameters, but {len(active)} are active. Delete it, or "
                "run without -nohess."
            )
        covariance = stored.matrix * np.outer(stored.scale, stored.scale)
    if covariance is None:
        if "-mcrb" in flags:
            _warn("-mcrb has no effect, as there is no admodel.cov.")
        return None
    share = flags.get("-mcrb", 10) / 10
    covariance = share * covariance + (1 - share) * np.diag(np.diagonal(covariance))
    return covariance[np.ix_(active.leaders, active.leaders)]


def _write_for_adnuts(chains: Chains, internal: np.ndarray, outputs: OutputFiles, append: bool) -> None:
    def write(name: str, table: pd.DataFrame, header: bool) -> None:
        path = outputs.beside(name)
        earlier = path.read_text(encoding="utf-8") if append and path.exists() else ""
        text = table.to_csv(index=False, header=header and not earlier, lineterminator="\n", na_rep="NA")
        write_atomically(path, earlier + text)

    draws = joined([chains.warmup, chains.draws]) if chains.warmup else chains.draws
    write("unbounded.csv", pd.DataFrame(internal), False)
    if chains.plan.method == "nuts":
        write(
            "adaptation.csv", pd.DataFrame({k: draws.statistic(v)[0] for k, v in _ADAPTATION.items()}), True
        )
    else:
        write("rwm_lp.txt", pd.DataFrame({"lp__": draws.statistic("log_density")[0]}), True)


def _warn(message: str) -> None:
    warnings.warn(message, AdmbpyWarning, stacklevel=3)
