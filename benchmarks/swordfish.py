"""Effective draws a second on South Atlantic swordfish: the bundled production model's default chains, and JAGS.

Both run four chains, with their warm-up, and are scored by the smallest bulk ESS of what they sample. JAGS starts
from our estimates, and our time includes the fit that gave them.
"""

import resource
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mcmc import CHAINS, PEER_CASES

import admbpy as ad
from admbpy.inference.mcmc.diagnostics import mixing_of
from admbpy.models.surplus_production import SurplusProduction

SAMPLED = ("r", "K", "phi", "log_q", "sigma2", "tau2", "log_P")
_WARMUP, _STEPS, _THIN = 5000, 25_000, 10
_JAGS = """model {
  r ~ dlnorm(log(0.42), 0.37^-2) T(, 3)
  K ~ dlnorm(log(200000), 0.83^-2)
  phi ~ dlnorm(0, 0.25^-2)
  precision ~ dgamma(4, 0.01)
  sigma2 <- 1 / precision
  log_P[1] ~ dnorm(log(phi), precision)
  for (y in 1:length(catch)) {
    P[y] <- exp(log_P[y])
    log_P[y + 1] ~ dnorm(log(max(P[y] + r / (m - 1) * (P[y] - P[y]^m) - catch[y] / K, 0.001)), precision)
  }
  for (i in 1:max(series)) {
    log_q[i] ~ dnorm(0, 1e-8)
    inverse[i] ~ dgamma(0.001, 0.001)
    tau2[i] <- 1 / inverse[i]
  }
  for (k in 1:length(seen)) {
    seen[k] ~ dnorm(log_q[series[k]] + log(K) + log_P[year[k]], 1 / (known[k] + tau2[series[k]]))
  }
}"""


def swordfish(peer_cases: Path = PEER_CASES) -> SurplusProduction:
    """JABBA's third scenario."""
    catch, index, se = (
        pd.read_csv(peer_cases / "swordfish" / f"{name}SWO_SA.csv", index_col=0)
        for name in ("Catch", "cpue", "se")
    )
    priors = {
        "r_prior": (np.log(0.42), 0.37),
        "K_prior": (np.log(200_000), 0.83),
        "phi_prior": (0, 0.25),
        "process_prior": (4, 0.01),
    }
    return SurplusProduction(
        catch=catch.Catch,
        index=index.iloc[:, 1:],
        se=se.iloc[:, 1:],
        Bmsy_over_K=0.4,
        added_variance=0.04,
        **priors,
    )


def _dump(values: dict[str, Any]) -> str:
    return "".join(
        f'"{name}" <- c({", ".join(map(repr, np.ravel(each).tolist()))})\n' for name, each in values.items()
    )


def _jags(model: SurplusProduction, fit: ad.Fit) -> tuple[np.ndarray, float]:
    """The draws, and the processor seconds. JAGS has no flat prior, so log q has a very wide one."""
    year, series = np.nonzero(~np.isnan(model.index))
    data = {"catch": model.catch, "m": model.shape, "year": year + 1, "series": series + 1}
    data |= {
        "seen": np.log(model.index[year, series]),
        "known": model.se[year, series] ** 2 + model.added_variance,
    }
    start = {name: fit.estimate(name) for name in ("r", "K", "phi", "log_q", "log_P")}
    start |= {"precision": 1 / fit.estimate("sigma2"), "inverse": 1 / fit.estimate("tau2")}
    script = ['model in "model"', 'data in "data"', f"compile, nchains({CHAINS})"]
    script += [f'parameters in "start{k}", chain({k})' for k in range(1, CHAINS + 1)]
    script += [
        "initialize",
        f"update {_WARMUP}",
        *(f"monitor {name}, thin({_THIN})" for name in SAMPLED),
        f"update {_STEPS}",
        "coda *",
    ]
    files = {"model": _JAGS, "data": _dump(data), "script": "\n".join([*script, "exit\n"])}
    files |= {
        f"start{k}": f'{_dump(start)}".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {k}\n'
        for k in range(1, CHAINS + 1)
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            (Path(folder) / name).write_text(text)
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True)
        seconds = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
        chains = [np.loadtxt(Path(folder) / f"CODAchain{k}.txt")[:, 1] for k in range(1, CHAINS + 1)]
    return np.array([chain.reshape(-1, _STEPS // _THIN).T for chain in chains]), seconds


def run() -> dict[str, Any]:
    warnings.simplefilter("ignore", ad.AdmbpyWarning)
    swordfish().fit().sample(
        1, chains=1, warmup=0, progress=False
    )  # This loads the libraries and the kernels.
    began = time.process_time()
    fit = (model := swordfish()).fit()
    posterior = fit.sample(seed=1, progress=False)
    seconds = time.process_time() - began
    ours = posterior.to_pandas(*SAMPLED).to_numpy().reshape(CHAINS, 1000, -1)
    found = {}
    for name, (values, taken) in {"admbpy": (ours, seconds), "JAGS": _jags(model, fit)}.items():
        mixing = mixing_of(values)
        found[name] = {
            "ess": float(mixing.ess_bulk.min()),
            "r_hat": float(mixing.r_hat.max()),
            "seconds": taken,
        }
        found[name] |= {"r": float(np.median(values[..., 0])), "K": float(np.median(values[..., 1]))}
    return found | {"converged": posterior.converged}
