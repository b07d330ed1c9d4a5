"""Sampling the posterior of an `Optimum`, and going on from where chains stopped."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.core.parameters import Vector
from admbpy.core.quantities import PARAMETER, RANDOM, REPORT, Quantities
from admbpy.inference.mcmc import geometry, ridges
from admbpy.inference.mcmc.chains import Chains, Draws, State, joined
from admbpy.inference.mcmc.plan import Plan, whole_number
from admbpy.inference.mcmc.runner import Runner
from admbpy.inference.mcmc.target import Metric, Target
from admbpy.search.phases import Optimum

_QUIET_SECONDS = 3.0


def sample(
    optimum: Optimum,
    plan: Plan,
    draws: int,
    *,
    starts: Sequence[tuple[np.ndarray, np.ndarray]] | None = None,
    covariance: np.ndarray | None = None,
    progress: bool = True,
    seconds: float = math.inf,
) -> Chains:
    """`draws` from each chain, after warm-up and thinning; fewer if the user interrupts or `seconds` pass.

    `starts` has an (x, u) for each chain, whose held values are ignored; without it the chains start around
    the mode. `covariance`, of the free parameters on the natural scale, replaces the fit's curvature.
    """
    draws, deadline = whole_number("draws", draws, 1), time.monotonic() + seconds
    if starts is not None and len(starts) != plan.chains:
        raise AdmbpyError(
            f"There are {len(starts)} starts for {plan.chains} chains. Give one, or one for each."
        )
    optimum = _for_sampling(optimum, plan)
    problem, stage = optimum.problem, optimum.stage
    target = Target(optimum, plan.random_effects == "integrate")
    if not target.size:
        raise AdmbpyError("There is nothing to sample: every parameter is held.")
    frame, metric = geometry.precondition(target, covariance)
    if covariance is None and plan.adapt_metric and plan.warmup != 0:
        frame = ridges.straightened(target, frame, metric)
    plan = plan.completed(target.size, target.integrates, bool(len(frame.bends)))

    with contextlib.closing(Runner(target, frame, plan)) as runner:
        state, early = runner.begin(metric, None if starts is None else list(starts)), []
        with _bar(plan.warmup_draws + draws, "Warm-up", progress) as bar:
            for after, first, rows in runner.warm_up(state):
                state = after
                if plan.keep_warmup:
                    early.append(runner.recorded(first, rows))
                bar.update(rows.z.shape[1])
                if time.monotonic() > deadline:
                    break
            bar.set_description("Sampling", refresh=False)
            state, kept = _keep(runner, state, plan.warmup_draws, draws, bar, deadline)

    x_columns, u_columns, sampled = _columns(optimum)
    return Chains(
        model=problem.name,
        plan=plan,
        quantities=_quantities(optimum),
        component_names=stage.components,
        penalties=tuple(sorted(stage.penalties)),
        doubts=stage.doubts,
        checksums=problem.checksums(),
        x_columns=x_columns,
        u_columns=u_columns,
        sampled=sampled,
        draws=kept,
        warmup=joined(early) if early else None,
        state=state,
        shortfall=draws - kept.values.shape[1],
    )


def extend(optimum: Optimum, chains: Chains, draws: int, *, progress: bool = True) -> Chains:
    """The chains with `draws` more each: the same as one longer run would have made."""
    draws = whole_number("draws", draws, 1)
    chains = chains.without_derived()
    with _resumed(optimum, chains) as (runner, state), _bar(draws, "Sampling", progress) as bar:
        state, more = _keep(runner, state, chains.plan.warmup_draws + chains.length, draws, bar)
    return replace(
        chains, draws=joined([chains.draws, more]), state=state, shortfall=draws - more.values.shape[1]
    )


def check_fit(optimum: Optimum, chains: Chains) -> None:
    """Raise an error unless the chains are of this optimum's posterior."""
    with _resumed(optimum, chains.without_derived()):
        pass


def _for_sampling(optimum: Optimum, plan: Plan) -> Optimum:
    """On the plan's engine. A template may also change its objective under `mc_phase()`, and the fit's curvature
    then only preconditions."""
    problem, (x, _, _, u) = optimum.problem, optimum.point
    stage = problem.sampling(optimum.stage, x, u)
    if plan.engine not in ("auto", optimum.backend.engine):
        optimum = replace(optimum, settings=replace(optimum.settings, engine=plan.engine))
    elif stage is optimum.stage:
        return optimum
    surface = replace(optimum.surface, backend=problem.backend(stage, optimum.request))
    return replace(optimum, stage=stage, surface=surface, point=surface.at(x, u))


@contextlib.contextmanager
def _resumed(optimum: Optimum, chains: Chains) -> Iterator[tuple[Runner, State]]:
    optimum = _for_sampling(optimum, chains.plan)
    _check_same_model(optimum, chains)
    state, target = chains.state, Target(optimum, chains.plan.random_effects == "integrate")
    frame = geometry.frame_at(target, state.centre_x, state.centre_u, state.edges, state.probes)
    frame = frame._replace(bends=state.bends)
    with contextlib.closing(Runner(target, frame, chains.plan)) as runner:
        state = _at_last_draws(runner, chains)
        _check_same_density(runner, state, chains)
        yield runner, state


def _at_last_draws(runner: Runner, chains: Chains) -> State:
    """The chains' state, with the coordinates of the effects worked out again if they no longer give the last draws.

    They depend on the order in which G is factorised, which can differ between engines and releases.
    """
    state, target, (x, u) = chains.state, runner.target, (each[:, -1] for each in chains.free_values())
    if not len(target.effects):
        return state
    if state.z.shape[1] == target.size:
        now = [
            runner.look(Metric(*metric), z).u
            for *metric, z in zip(state.root, state.spread, state.z, strict=True)
        ]
        if np.allclose(now, u, rtol=1e-12, atol=0):
            return state
    spread = np.ones((len(x), len(target.effects))) * state.spread.mean(1, keepdims=True)
    z = [
        geometry.position_of(target, runner.frame, Metric(state.root[c], spread[c]), x[c], u[c])
        for c in range(len(x))
    ]
    return state._replace(spread=spread, z=np.array(z))


def _keep(
    runner: Runner, state: State, start: int, count: int, bar: Any, deadline: float = math.inf
) -> tuple[State, Draws]:
    legs: list[tuple[State, Draws]] = []
    try:
        for after, first, rows in runner.legs(state, start, count):
            legs.append((after, runner.recorded(first, rows)))
            bar.update(rows.z.shape[1])
            if time.monotonic() > deadline:
                break
    except KeyboardInterrupt:
        if not legs:
            raise
    return legs[-1][0], joined([part for _, part in legs])


def _bar(total: int, title: str, shown: bool) -> Any:
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=title,
        unit=" draws",
        file=sys.stderr,
        delay=_QUIET_SECONDS,
        disable=not shown,
        leave=False,
        mininterval=0.5,
    )


def _quantities(optimum: Optimum) -> Quantities:
    problem = optimum.problem
    return Quantities.by_kind(
        {
            PARAMETER: problem.parameters.quantities,
            RANDOM: problem.random.quantities,
            REPORT: optimum.stage.reports,
        }
    )


def _columns(optimum: Optimum) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where x and u lie among the elements, and which elements the chains move."""
    quantities = _quantities(optimum)

    def of(vector: Vector) -> np.ndarray:
        return np.concatenate(
            [
                np.zeros(0, int),
                *(quantities.span(name).start + b.leaders for name, b in vector.blocks.items()),
            ]
        )

    x, u = of(optimum.problem.parameters), of(optimum.problem.random)
    sampled = np.zeros(quantities.size, bool)
    sampled[x], sampled[u] = optimum.surface.free, optimum.integrated
    return x, u, sampled


def _check_same_model(optimum: Optimum, chains: Chains) -> None:
    ours, theirs = ([(q.name, q.shape) for q in each] for each in (_quantities(optimum), chains.quantities))
    if ours != theirs or (optimum.stage.components, optimum.stage.doubts) != (
        chains.component_names,
        chains.doubts,
    ):
        names = sorted({name for name, _ in set(ours) ^ set(theirs)})
        raise _mismatch(
            f"they differ in `{names[0]}`" if names else "their terms or the order of their names differ"
        )
    for name, checksum in optimum.problem.checksums().items():
        if chains.checksums.get(name) != checksum:
            raise _mismatch(f"the data `{name}` differ")
    point, state = optimum.point, chains.state
    same = all(map(np.array_equal, _columns(optimum), (chains.x_columns, chains.u_columns, chains.sampled)))
    for now, then, free in (
        (point.x, state.centre_x, optimum.surface.free),
        (point.u, state.centre_u, optimum.integrated),
    ):
        same = same and np.array_equal(now[~free], then[~free])
    if not same:
        raise _mismatch("they do not hold the same parameters at the same values")
    surface, centre = optimum.surface, state.centre_x
    if (surface.free & ((centre <= surface.lower) | (centre >= surface.upper))).any():
        raise _mismatch("the bounds have changed")


def _check_same_density(runner: Runner, state: State, chains: Chains) -> None:
    """An edited prior, bound or equation shows in the objective at the last draws, or in where they lie."""
    for chain, (x, u) in enumerate(zip(*(each[:, -1] for each in chains.free_values()), strict=True)):
        now = runner.look(Metric(state.root[chain], state.spread[chain]), state.z[chain])
        if len(runner.target.effects):
            value = runner.optimum.backend.outputs(x, u).components.sum()
            then = chains.draws.components[chain, -1].sum()
        else:
            value, then = now.statistics[0], chains.draws.statistic("log_density")[chain, -1]
        if not (np.isclose(value, then, rtol=1e-10, atol=1e-6) and np.allclose(now.x, x, rtol=1e-8, atol=0)):
            raise _mismatch("the posterior density has changed, through a prior, a bound or an equation")


def _mismatch(reason: str) -> AdmbpyError:
    return AdmbpyError(f"These chains do not belong to this fit: {reason}. Sample afresh.")
