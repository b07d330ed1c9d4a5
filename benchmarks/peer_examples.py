"""Six of TMB's examples, written with built-in distributions alone. Their data and answers are read in place."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import admbpy as ad

Stored = Mapping[str, np.ndarray]


class Tweedie(ad.Model):
    y = ad.Data("i")
    mu, phi, p = ad.Parameter(1.1, lower=0), ad.Parameter(1.1, lower=0), ad.Parameter(1.1, lower=1, upper=2)

    def procedure(self) -> None:
        self.observe("y", ad.Tweedie(self.mu, self.phi, self.p))


class Copula(ad.Model):
    """A series with gamma margins and the correlation of an AR(1), seen with error."""

    y = ad.Data("t")
    phi = ad.Parameter(0.0, lower=-1, upper=1)
    a, b, sd = ad.Parameter(1.0, lower=0), ad.Parameter(1.0, lower=0), ad.Parameter(1.0, lower=0)
    u = ad.RandomEffect(0.0, "t")

    def margin(self) -> ad.Distribution:
        return ad.Gamma(self.a, 1 / self.b)

    def procedure(self) -> None:
        self.process("u", ad.AR1(self.phi, 1.0))
        self.observe("y", ad.Normal(self.margin().from_residual(self.u), self.sd))


class BetaCopula(Copula):
    def margin(self) -> ad.Distribution:
        return ad.Beta(self.a, self.b)


class Attitudes(ad.Model):
    y, X, group = ad.Data("i"), ad.Data("i", "effect"), ad.Data("i")
    b, log_sigma, steps = ad.Parameter(0.0, "effect"), ad.Parameter(1.0), ad.Parameter(0.0, 6)
    u = ad.RandomEffect(lambda data: np.zeros(data.group.max() + 1))

    def procedure(self) -> None:
        self.process("u", ad.Normal(0.0, 1.0))
        cuts = jnp.cumsum(jnp.append(self.steps[0], jnp.exp(self.steps[1:])))
        self.observe("y", ad.Ordinal(self.X @ self.b + jnp.exp(self.log_sigma) * self.u[self.group], cuts))


class _Survival(ad.Model):
    time, died, node, X = ad.Data("i"), ad.Data("i"), ad.Data("i"), ad.Data("i", "effect")
    beta = ad.Parameter([-5.0, 0, 0, 0, 0], lower=[-7, -1, -1, -1, -1], upper=[-4, 1, 1, 1, 1])
    log_tau, log_kappa = ad.Parameter(-2.0, lower=-3, upper=-1), ad.Parameter(2.5, lower=2, upper=3)

    def observe_times(self, field: Any, log_shape: Any) -> None:
        shape, log_rate = jnp.exp(log_shape), self.X @ self.beta + field[self.node] / jnp.exp(self.log_tau)
        lifetime = ad.Weibull(shape, jnp.exp(-log_rate / shape))
        self.observe("time", ad.Censored(lifetime, upper=jnp.where(self.died, jnp.inf, self.time)))


class Survival(_Survival):
    M0, M1, M2 = ad.Data("corner", "corner"), ad.Data("corner", "corner"), ad.Data("corner", "corner")
    log_omega = ad.Parameter(-1.0)
    x = ad.RandomEffect(0.0, "corner")

    def procedure(self) -> None:
        square = jnp.exp(2 * self.log_kappa)
        self.process("x", ad.GMRF([self.M0, self.M1, self.M2], weights=[square**2, 2 * square, 1.0]))
        self.observe_times(self.x, self.log_omega)
        self.report("range", np.sqrt(8) / jnp.exp(self.log_kappa))


class AnisotropicSurvival(_Survival):
    mesh = ad.Data("corner")
    H, log_alpha = ad.Parameter(0.0, 2), ad.Parameter(-1.0)
    x = ad.RandomEffect(0.0, "corner")

    def procedure(self) -> None:
        kappa = jnp.exp(self.log_kappa)
        field = ad.Matern(self.mesh, np.sqrt(8) / kappa, 1 / (np.sqrt(4 * np.pi) * kappa), anisotropy=self.H)
        self.process("x", field)
        self.observe_times(self.x, self.log_alpha)


def _patients(stored: Stored) -> dict[str, np.ndarray]:
    return {
        "time": stored["time"],
        "died": stored["notcens"] != 0,
        "node": stored["meshidxloc"].astype(int),
        "X": stored["X"],
    }


def _matrices(stored: Stored) -> dict[str, Any]:
    parts = {name: [stored[f"spde_{name}_{part}"] for part in "vij"] for name in ("M0", "M1", "M2")}
    return {
        name: sparse.csr_array((v, (i.astype(int) - int(i.min()), j.astype(int) - int(j.min()))))
        for name, (v, i, j) in parts.items()
    }


def _mesh(stored: Stored) -> ad.Mesh:
    """Only the triangles' edges are stored, so the nodes are placed to fit them."""
    from scipy.sparse.linalg import spsolve

    corners = stored["spde_TV"].astype(int)
    unit = sparse.eye_array(corners.max() + 1, format="csr")
    sides = sparse.vstack([unit[corners[:, (k + 2) % 3]] - unit[corners[:, (k + 1) % 3]] for k in range(3)])
    edges = np.vstack([stored[f"spde_E{k}"] for k in range(3)])
    return ad.Mesh(
        spsolve((sides.T @ sides + unit[[0]].T @ unit[[0]]).tocsc(), sides.T @ edges), triangles=corners
    )


def example(name: str, stored: Stored) -> tuple[type[ad.Model], dict[str, Any]]:
    """The class and its data."""
    if name == "spde":
        return Survival, _patients(stored) | _matrices(stored)
    if name == "spde_aniso":
        return AnisotropicSurvival, {**_patients(stored), "mesh": _mesh(stored)}
    if name == "socatt":
        y, group = (stored[key].astype(int) - int(stored[key].min()) for key in ("y", "group"))
        return Attitudes, {"y": y, "X": stored["X"], "group": group}
    return {"tweedie": Tweedie, "transform": Copula, "transform2": BetaCopula}[name], {"y": stored["y"]}


NAMES = ("tweedie", "transform", "transform2", "socatt", "spde", "spde_aniso")
