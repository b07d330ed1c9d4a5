"""Effective draws a second on Meyer and Millar's albacore model: our NUTS against Metropolis on TMB.

Run `python benchmarks/mcmc.py`. Both sides run four chains from a finished fit; warm-up is timed and
compilation is not. Both are scored by the smallest bulk ESS of what they sample, with the same code. TMB gets
the better of its two objectives: the joint one, and the one with the states integrated out.
"""

import json
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.inference.mcmc.diagnostics import mixing_of

PEER_CASES = Path(__file__).resolve().parents[2] / "shared" / "peer-cases"
CHAINS = 4
SAMPLED = ("K", "r", "q", "sigma2", "tau2", "log_P")


class Albacore(ad.Model):
    """Meyer and Millar (1999). Their limits on P, 0.001 and 2, are too far out to matter and are left off."""

    catch = ad.Data("year")
    cpue = ad.Data("year")

    K = ad.Parameter(250.0, lower=10, upper=1000, prior=ad.LogNormal(5.042905, 3.7603664**-0.5))
    r = ad.Parameter(0.3, lower=0.01, upper=1.2, prior=ad.LogNormal(-1.38, 3.845**-0.5))
    q = ad.Parameter(0.25, lower=0.01, upper=2, prior=ad.InverseGamma(0.001, 0.001))
    sigma2 = ad.Parameter(0.003, lower=0, prior=ad.InverseGamma(3.785518, 0.010223))
    tau2 = ad.Parameter(0.01, lower=0, prior=ad.InverseGamma(1.708603, 0.008613854))
    log_P = ad.RandomEffect(-0.5, "year")

    def procedure(self) -> None:
        def median(log_P: Any, catch: Any) -> Any:
            P = jnp.exp(log_P)
            return jnp.maximum(P + self.r * P * (1 - P) - catch / self.K, 0.001)

        def step(log_P: Any, catch: Any) -> ad.Distribution:
            return ad.Normal(jnp.log(median(log_P, catch)), sigma)

        sigma = jnp.sqrt(self.sigma2)
        self.process("log_P", ad.Markov(ad.Normal(0.0, sigma), step, self.catch[:-1]))
        self.observe("cpue", ad.LogNormal(jnp.log(self.q * self.K) + self.log_P, jnp.sqrt(self.tau2)))
        P1990 = median(self.log_P[-1], self.catch[-1])
        self.report("MSP", self.r * self.K / 4)
        self.report("EMSP", self.r / (2 * self.q))
        self.report("P1990", P1990)
        self.report("B1990", self.K * P1990)


def albacore(peer_cases: Path = PEER_CASES) -> Albacore:
    table = pd.read_csv(peer_cases / "polacheck" / "albacore.csv", index_col="year")
    return Albacore(catch=table["catch"], cpue=table["cpue"])


def ours(draws: int) -> dict[str, Any]:
    fit = albacore().fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ad.AdmbpyWarning)
        first = time.perf_counter()
        fit.sample(1, chains=1, seed=0, warmup=0, progress=False)
        began, busy = time.perf_counter(), time.process_time()
        posterior = fit.sample(draws, chains=CHAINS, seed=1, progress=False)
        seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - busy
    values = posterior.to_pandas(*SAMPLED).to_numpy().reshape(CHAINS, draws, -1)
    extras = {"compile_seconds": began - first, "problems": posterior.problems}
    return _scored(values, seconds, cpu_seconds) | extras


def theirs(library: Path, objective: str, steps: int, thin: int) -> dict[str, Any]:
    import peer

    with tempfile.TemporaryDirectory() as folder:
        output, data = Path(folder) / "draws.bin", PEER_CASES / "polacheck" / "albacore.csv"
        counts = map(str, (CHAINS, steps, thin))
        answer = peer.rscript(
            str(Path(__file__).with_suffix(".R").resolve()), library, data, objective, *counts, output
        )
        values = np.fromfile(output).reshape(CHAINS, steps // thin, -1)
    return _scored(values, answer["seconds"], answer["cpu_seconds"]) | {"acceptance": answer["acceptance"]}


def run(scale: float = 1.0, library: Path | None = None) -> dict[str, Any]:
    """`ratio` is by CPU time, so that our chains gain nothing from running side by side while R's take turns.

    `scale` multiplies the length of every chain, and `library` is a template that is already compiled.
    """
    import peer

    library = library or peer.build("albacore")[0]
    figures = {
        "admbpy": ours(int(2500 * scale)),
        "tmb_joint": theirs(library, "joint", 50 * int(3000 * scale), 50),
        "tmb_laplace": theirs(library, "laplace", int(4000 * scale), 1),
    }
    ratios = {
        name: figures["admbpy"][rate] / max(figures["tmb_joint"][rate], figures["tmb_laplace"][rate])
        for name, rate in (("ratio", "ess_per_cpu_second"), ("ratio_by_clock", "ess_per_second"))
    }
    return {**figures, **ratios}


def _scored(values: np.ndarray, seconds: float, cpu_seconds: float) -> dict[str, Any]:
    """`values` is (chains, draws, elements), and begins with the five parameters on their natural scale."""
    mixing = mixing_of(values)
    ess = float(mixing.ess_bulk.min())
    return {
        "smallest_ess": ess,
        "largest_r_hat": float(mixing.r_hat.max()),
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "ess_per_second": ess / seconds,
        "ess_per_cpu_second": ess / cpu_seconds,
        "means": dict(zip(SAMPLED[:5], values[..., :5].mean(axis=(0, 1)).tolist(), strict=True)),
    }


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
