"""Chains in motion: they advance side by side, in threads, a fraction of a second at a time."""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.inference.mcmc import draws, kernels, warmup
from admbpy.inference.mcmc.chains import Draws, State
from admbpy.inference.mcmc.geometry import position_of
from admbpy.inference.mcmc.kernels import Kernel, Leg, Rows
from admbpy.inference.mcmc.plan import Plan
from admbpy.inference.mcmc.target import Frame, Metric, Target
from admbpy.search.phases import Optimum

_SECONDS_A_LEG = 0.3
_MOST_WINDOW_DRAWS = 2000
_STEPS, _START, _EFFECTS = range(3)
"""The independent streams of random numbers that each chain has."""


class Runner:
    """Its methods never change a `State`, so an interruption loses only the current leg."""

    def __init__(self, optimum: Optimum, target: Target, frame: Frame, plan: Plan) -> None:
        self.optimum, self.target, self.frame, self.plan = optimum, target, frame, plan
        self.kernel = Kernel(target, plan.method, plan.max_depth, len(frame.x) + len(frame.u))
        self._arguments = jax.device_put((target.inputs, frame))
        self._keys = [self._stream(chain, _STEPS).generate_state(2) for chain in range(plan.chains)]
        self._pace = 1
        self._pool = ThreadPoolExecutor(min(plan.chains, _cores()), thread_name_prefix="admbpy-chain")
        draws.prepare(optimum.stage, frame.x, frame.u)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def begin(self, metric: Metric, starts: list[tuple[np.ndarray, np.ndarray]] | None) -> State:
        assert self.plan.step_size is not None
        if starts is None:
            z = [self._near_centre(chain, metric) for chain in range(self.plan.chains)]
        else:
            z = [self._at_start(chain, metric, *start) for chain, start in enumerate(starts)]
        root, spread, tuning = (
            np.array([a] * len(z)) for a in (*metric, kernels.fresh_tuning(self.plan.step_size))
        )
        return State(
            self.frame.x,
            self.frame.u,
            self.frame.box.edge,
            self.frame.probes,
            root,
            spread,
            np.array(z),
            tuning,
        )

    def look(self, metric: Metric, z: np.ndarray) -> Rows:
        """One position, evaluated."""
        rows, _ = self._advance(0, metric, z, kernels.fresh_tuning(1.0), _leg(0, 0, 1, 0.0))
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
            leg = _leg(first, size, self.plan.thin, self.plan.target_acceptance if tune else 0.0)
            jobs = [
                self._pool.submit(
                    self._advance, c, Metric(state.root[c], state.spread[c]), z, state.tuning[c], leg
                )
                for c, z in enumerate(state.z)
            ]
            parts, tunings = zip(*(job.result() for job in jobs), strict=True)
            rows = Rows(
                *(np.array([array[:size] for array in arrays]) for arrays in zip(*parts, strict=True))
            )
            affordable = size * _SECONDS_A_LEG / max(time.perf_counter() - began, 1e-6)
            self._pace = int(np.clip(min(affordable, 8 * self._pace), 1, self.kernel.capacity))
            state = state._replace(z=rows.z[:, -1].copy(), tuning=np.array(tunings))
            yield state, first, rows
            first += size

    def recorded(self, first: int, rows: Rows) -> Draws:
        """A leg's draws of every quantity."""
        parts = self._pool.map(lambda c: self._recorded(c, first, rows.x[c], rows.u[c]), range(len(rows.x)))
        values, components, flags, faulty = (np.array(arrays) for arrays in zip(*parts, strict=True))
        return Draws(values, components, flags, faulty, rows.statistics)

    def _recorded(self, chain: int, first: int, x: np.ndarray, u: np.ndarray) -> tuple[Any, ...]:
        problem = self.optimum.problem
        if self.target.integrates:
            noise = np.zeros_like(u)
            for row in range(0 if self.plan.effects_at_mode else len(u)):
                np.random.default_rng(self._stream(chain, _EFFECTS, first + row)).standard_normal(
                    out=noise[row]
                )
            u = draws.effects_given(self.target.objective, self._arguments[0], self.frame.u, x, noise)
        outputs = draws.evaluate_draws(self.optimum.stage, x, u)
        values = np.concatenate(
            [problem.parameters.expand(x), problem.random.expand(u), outputs.reports], axis=1
        )
        return values, outputs.components, outputs.flags.astype(bool), outputs.faulty

    def _advance(self, chain: int, metric: Metric, z: np.ndarray, tuning: np.ndarray, leg: Leg) -> Any:
        return kernels.advance(self.kernel, *self._arguments, metric, self._keys[chain], z, tuning, leg)

    def _stream(self, *path: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.plan.seed, spawn_key=path)

    def _corrected(self, state: State, seen: np.ndarray) -> State:
        new = [
            warmup.corrected(Metric(state.root[c], state.spread[c]), seen[c], z)
            for c, z in enumerate(state.z)
        ]
        tuning = [kernels.fresh_tuning(kernels.tuned_step(old)) for old in state.tuning]
        return state._replace(
            root=np.array([metric.root for metric, _ in new]),
            spread=np.array([metric.spread for metric, _ in new]),
            z=np.array([z for _, z in new]),
            tuning=np.array(tuning),
        )

    def _log_density(self, metric: Metric, z: np.ndarray) -> float:
        value = float(self.look(metric, z).statistics[0])
        return value if value > kernels.UNEVALUATED else -np.inf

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
        z = position_of(self.target, self.optimum, self.frame, metric, x, u)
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


def _leg(first: int, count: int, thin: int | None, acceptance: float | None) -> Leg:
    return Leg(np.array(first), np.array(count), np.array(thin), np.array(acceptance, float))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
