"""Chains in motion: they advance side by side, in threads, a fraction of a second at a time."""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.inference.mcmc import kernels, warmup
from admbpy.inference.mcmc.chains import Draws, State
from admbpy.inference.mcmc.geometry import position_of
from admbpy.inference.mcmc.plan import Plan
from admbpy.inference.mcmc.randomness import Stream
from admbpy.inference.mcmc.target import Frame, Metric, Target
from admbpy.tape.native import LANES
from admbpy.tape.routines import raise_pending

_SECONDS_A_LEG = 0.3
_MOST_NUMBERS_A_LEG = 1 << 19
_MOST_WINDOW_DRAWS = 2000
_STEPS, _START, _EFFECTS = range(3)
"""The independent streams of random numbers that each chain has."""


class Leg(NamedTuple):
    """What one call of the kernels is to do."""

    first: int
    """The number of its first draw, counted from the start of warm-up."""
    draws: int
    thin: int
    acceptance: float
    """The rate that the step size is tuned to, or 0 to leave the step size alone."""


class Rows(NamedTuple):
    z: np.ndarray
    x: np.ndarray
    u: np.ndarray
    statistics: np.ndarray


class Runner:
    """Its methods never change a `State`, so an interruption loses only the current leg."""

    def __init__(self, target: Target, frame: Frame, plan: Plan) -> None:
        self.optimum, self.target, self.frame, self.plan = target.optimum, target, frame, plan
        self._keys = [
            int(self._stream(chain, _STEPS).generate_state(2).view(np.int64)[0])
            for chain in range(plan.chains)
        ]
        self._pace, self._longest_leg = 1, max(_MOST_NUMBERS_A_LEG // (len(frame.x) + len(frame.u)), 4)
        self._pool = ThreadPoolExecutor(min(plan.chains, _cores()), thread_name_prefix="admbpy-chain")

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def begin(self, metric: Metric, starts: list[tuple[np.ndarray, np.ndarray]] | None) -> State:
        assert self.plan.step_size is not None
        if starts is None:
            z = [self._near_centre(chain, metric) for chain in range(self.plan.chains)]
        else:
            z = [self._at_start(chain, metric, *start) for chain, start in enumerate(starts)]
        root, spread, tuning = (np.array([a] * len(z)) for a in (*metric, _fresh_tuning(self.plan.step_size)))
        return State(
            self.frame.x,
            self.frame.u,
            self.frame.box.edge,
            self.frame.probes,
            root,
            spread,
            np.array(z),
            tuning,
            self.frame.bends,
        )

    def look(self, metric: Metric, z: np.ndarray) -> Rows:
        """One position, evaluated."""
        rows, _ = self._advance(0, metric, z, _fresh_tuning(1.0), Leg(0, 1, 0, 0.0))
        return Rows(*(array[0] for array in rows))

    def warm_up(self, state: State) -> Iterator[tuple[State, int, Rows]]:
        """As `legs`, for the whole warm-up."""
        start = 0
        for length, corrects in warmup.windows(self.plan):
            stride, seen = -(-length // _MOST_WINDOW_DRAWS), []
            for after, first, rows in self.legs(state, start, length, self.plan.adapt_step):
                if corrects:
                    seen.append(rows.z[:, (start - first) % stride :: stride].copy())
                yield after, first, rows
            state = self._corrected(after, np.concatenate(seen, axis=1)) if corrects else after
            start += length

    def legs(
        self, state: State, first: int, count: int, tune: bool = False
    ) -> Iterator[tuple[State, int, Rows]]:
        """After each leg: the state, the number of the leg's first draw, and its rows by chain."""
        end = first + count
        while first < end:
            size, began = min(self._pace, end - first), time.perf_counter()
            leg = Leg(first, size, self.plan.thin or 1, tune * (self.plan.target_acceptance or 0.0))
            jobs = [
                self._pool.submit(
                    self._advance, c, Metric(state.root[c], state.spread[c]), z, state.tuning[c], leg
                )
                for c, z in enumerate(state.z)
            ]
            parts, tunings = zip(*(job.result() for job in jobs), strict=True)
            rows = Rows(*map(np.array, zip(*parts, strict=True)))
            affordable = size * _SECONDS_A_LEG / max(time.perf_counter() - began, 1e-6)
            self._pace = int(np.clip(min(affordable, 8 * self._pace), 1, self._longest_leg))
            state = state._replace(z=rows.z[:, -1].copy(), tuning=np.array(tunings))
            yield state, first, rows
            first += size

    def recorded(self, first: int, rows: Rows) -> Draws:
        """A leg's draws of every quantity."""
        parts = self._pool.map(lambda c: self._recorded(c, first, rows.x[c], rows.u[c]), range(len(rows.x)))
        values, components, flags, faulty = (np.array(arrays) for arrays in zip(*parts, strict=True))
        return Draws(values, components, flags, faulty, rows.statistics)

    def _recorded(self, chain: int, first: int, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, ...]:
        problem, backend = self.optimum.problem, self.optimum.backend
        if self.target.integrates:
            u = self._effects_given(chain, first, x)
        components, reports, flags, faulty = map(np.array, zip(*map(backend.outputs, x, u), strict=True))
        values = np.hstack([problem.parameters.expand(x), problem.random.expand(u), reports])
        return values, components, flags[:, : len(self.optimum.stage.doubts)].astype(bool), faulty

    def _effects_given(self, chain: int, first: int, x: np.ndarray) -> np.ndarray:
        """For each row of `x`, a draw from the Laplace approximation of the effects, or else their mode."""
        assert self.frame.precision is not None
        precision, effects = self.frame.precision.copy(), np.empty((len(x), len(self.frame.u)))
        for row in range(len(x)):
            mode = self.optimum.backend.mode(x[row], self.frame.u)
            effects[row] = mode.u
            if not self.plan.effects_at_mode:
                rng = np.random.default_rng(self._stream(chain, _EFFECTS, first + row))
                precision.take(mode.entries)
                effects[row, precision.places] += precision.colour(rng.standard_normal(len(precision.places)))
        return effects

    def _advance(
        self, chain: int, metric: Metric, z: np.ndarray, tuning: np.ndarray, leg: Leg
    ) -> tuple[Rows, np.ndarray]:
        """A leg's rows, and the tuning after it."""
        (density, _alive), n, width = (
            self.target.density(self.frame, metric),
            len(self.frame.x),
            -(-len(z) // LANES) * LANES,
        )
        depth = self.plan.max_depth if self.plan.method == "nuts" else 0
        c = kernels.Chain(density=density, stream=Stream(), key=self._keys[chain], size=len(z), width=width)
        c.max_depth, c.thin, c.acceptance, c.tuning = depth, leg.thin, leg.acceptance, tuning.copy()
        c.here, c.proposal, c.ends, c.stretches = (np.zeros(3 * width * k) for k in (1, 1, 2, depth + 2))
        c.here[: len(z)] = z
        sizes = len(z), len(density.point), len(kernels.STATISTICS)
        positions, points, statistics = (np.empty((leg.draws, size)) for size in sizes)
        kernels.advance(c, leg.first, leg.draws, sizes[1], positions, points, statistics)
        raise_pending()
        if not np.isfinite(c.here).all():
            statistics[:, 0] = np.nan  # A start must have a gradient too.
        return Rows(positions, points[:, :n], points[:, n:], statistics), c.tuning

    def _stream(self, *path: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.plan.seed, spawn_key=path)

    def _corrected(self, state: State, seen: np.ndarray) -> State:
        new = [
            warmup.corrected(Metric(state.root[c], state.spread[c]), seen[c], z)
            for c, z in enumerate(state.z)
        ]
        tuning = [_fresh_tuning(np.exp(old[1])) for old in state.tuning]
        return state._replace(
            root=np.array([metric.root for metric, _ in new]),
            spread=np.array([metric.spread for metric, _ in new]),
            z=np.array([z for _, z in new]),
            tuning=np.array(tuning),
        )

    def _log_density(self, metric: Metric, z: np.ndarray) -> float:
        value = float(self.look(metric, z).statistics[0])
        return value if np.isfinite(value) else -np.inf

    def _near_centre(self, chain: int, metric: Metric) -> np.ndarray:
        """A draw from the normal approximation, so that chains start apart, pulled in until plausible."""
        z = np.random.default_rng(self._stream(chain, _START)).standard_normal(
            len(metric.root) + len(metric.spread)
        )
        floor = self._log_density(metric, 0 * z) - 2 * len(z) - 10
        for fraction in (*2.0 ** -np.arange(20), 0.0):
            if self._log_density(metric, fraction * z) > floor:
                return fraction * z
        raise AdmbpyError(
            f"The chains cannot start at the estimates. {self._reason(self.frame.x, self.frame.u)}"
        )

    def _at_start(self, chain: int, metric: Metric, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        z = position_of(self.target, self.frame, metric, x, u)
        if not np.isfinite(self._log_density(metric, z)):
            raise AdmbpyError(f"Chain {chain} cannot begin at its `start`. {self._reason(x, u)}")
        return z

    def _reason(self, x: np.ndarray, u: np.ndarray) -> str:
        target = self.target
        for (_, quantity), last, (low, high) in zip(
            target.balanced, target.balances(x), target.limits(), strict=True
        ):
            if ((last < low) | (last > high)).any():
                return f"The last element of `{quantity.name}`, which balances the others, is out of bounds."
        reason = self.optimum.problem.explain(self.optimum.stage, x, u)
        return reason or "The objective or its gradient is not finite there."


def _fresh_tuning(step_size: float) -> np.ndarray:
    """The state of dual averaging, in the order that `kernels` gives."""
    return np.array([np.log(step_size), np.log(step_size), 1.0, 0.0, np.log(step_size)])


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
