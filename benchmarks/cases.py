"""The benchmark models and their seeded data. Their twins are in tmb/ and rtmb/."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy.model.bound import bound_of

PEER_CASES = Path(__file__).resolve().parents[2] / "shared" / "peer-cases"


class Case(NamedTuple):
    template: str
    model: Any
    data: dict[str, Any]
    """As TMB's template takes them."""


class CatchAtAge(ad.Model):
    ages = ad.Data("year", "age")
    landings = ad.Data("year")
    effort = ad.Data("year")
    mass = ad.Data("age")
    M = ad.Data()

    log_recruits = ad.Parameter(8.0, "year")
    log_initial = ad.Parameter(lambda data: np.full(len(data.mass) - 1, 6.0))
    log_F = ad.Parameter(-2.0, "year")
    a50 = ad.Parameter(2.0)
    log_slope = ad.Parameter(0.0)
    log_q = ad.Parameter(0.0)

    def procedure(self) -> None:
        selectivity = 1 / (1 + jnp.exp(-jnp.exp(self.log_slope) * (jnp.arange(len(self.mass)) - self.a50)))
        F = jnp.exp(self.log_F)[:, None] * selectivity
        Z = F + self.M
        survival = jnp.exp(-Z)
        numbers = self.numbers(jnp.exp(self.log_initial), jnp.exp(self.log_recruits), survival)
        caught = numbers * F / Z * (1 - survival)
        self.observe("ages", ad.Multinomial(200, caught))
        self.observe("landings", ad.LogNormal(jnp.log(caught @ self.mass), 0.05))
        self.observe("effort", ad.LogNormal(self.log_F - self.log_q, 0.2))
        self.report("biomass", numbers @ self.mass, "year")

    def numbers(self, older: jax.Array, recruits: jax.Array, survival: jax.Array) -> jax.Array:
        def year(older: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            numbers = jnp.append(now[0], older)
            return (numbers * now[1])[:-1], numbers

        return jax.lax.scan(year, older, (recruits, survival))[1]


class CatchAtAgeLoop(CatchAtAge):
    """With a plain loop over years, which is traced once for each."""

    def numbers(self, older: jax.Array, recruits: jax.Array, survival: jax.Array) -> jax.Array:
        rows = []
        for y in range(len(recruits)):
            rows.append(jnp.append(recruits[y], older))
            older = (rows[y] * survival[y])[:-1]
        return jnp.stack(rows)


def catch_at_age(years: int = 34, classes: int = 10, kind: type[CatchAtAge] = CatchAtAge) -> Case:
    rng = np.random.default_rng(1)
    age = np.arange(classes)
    mass, fully = (1 - np.exp(-0.3 * (age + 1))) ** 3, 0.25 + 0.15 * np.sin(np.arange(years) / 4)
    F = fully[:, None] / (1 + np.exp(-1.2 * (age - 1.5)))
    numbers = np.empty((years, classes))
    numbers[0] = 1000 * np.exp(-0.3 * age + rng.normal(0, 0.4, classes))
    for y in range(1, years):
        numbers[y] = np.append(1000 * rng.lognormal(0, 0.4), (numbers[y - 1] * np.exp(-F[y - 1] - 0.2))[:-1])
    caught = numbers * F / (F + 0.2) * (1 - np.exp(-F - 0.2))
    data = {
        "ages": rng.multinomial(200, caught / caught.sum(axis=1, keepdims=True)).astype(float),
        "landings": caught @ mass * rng.lognormal(0, 0.05, years),
        "effort": fully / 0.3 * rng.lognormal(0, 0.2, years),
        "mass": mass,
        "M": 0.2,
    }
    return Case("catch_at_age", kind(**data), data)


class Production(ad.Model):
    """Its parameters do not grow with its years. Only `growth` uses it."""

    catch = ad.Data("year")
    index = ad.Data("year")
    r = ad.Parameter(0.5, lower=0)
    K = ad.Parameter(2000.0, lower=0)
    q = ad.Parameter(0.01, lower=0)
    sigma = ad.Parameter(0.3, lower=0)

    def procedure(self) -> None:
        def year(biomass: jax.Array, catch: jax.Array) -> tuple[jax.Array, jax.Array]:
            return biomass * jnp.exp(self.r * (1 - biomass / self.K) - catch / biomass), biomass

        biomass = jax.lax.scan(year, self.K, self.catch)[1]
        self.observe("index", ad.LogNormal(jnp.log(self.q * biomass), self.sigma))
        self.report("biomass", biomass, "year")


def production(years: int) -> Case:
    harvest, biomass = 0.12 * (1 - np.cos(np.arange(years) / 5)), np.full(years, 1000.0)
    for y in range(years - 1):
        biomass[y + 1] = biomass[y] * np.exp(0.4 * (1 - biomass[y] / 1000) - harvest[y])
    data = {
        "catch": harvest * biomass,
        "index": 0.02 * biomass * np.random.default_rng(6).lognormal(0, 0.1, years),
    }
    return Case("", Production(**data), data)


class StateSpace(ad.Model):
    y = ad.Data("time")
    log_r = ad.Parameter(-1.0)
    log_theta = ad.Parameter(0.0)
    log_K = ad.Parameter(6.0)
    log_sigma = ad.Parameter(-1.0)
    log_tau = ad.Parameter(-1.0)
    x = ad.RandomEffect(6.0, "time")

    def procedure(self) -> None:
        def step(x: jax.Array) -> Any:
            growth = jnp.exp(self.log_r) * (1 - jnp.exp(jnp.exp(self.log_theta) * (x - self.log_K)))
            return ad.Normal(x + growth, jnp.exp(self.log_sigma))

        self.process("x", ad.Markov(ad.Normal(4.0, 1.0), step))
        self.observe("y", ad.Normal(self.x, jnp.exp(self.log_tau)))


def state_space(states: int) -> Case:
    rng = np.random.default_rng(2)
    x = np.full(states, 3.5)
    for t, noise in enumerate(rng.normal(0, 0.12, states - 1)):
        x[t + 1] = x[t] + 0.2 * (1 - np.exp(1.3 * (x[t] - 6.7))) + noise
    data = {"y": x + rng.normal(0, 0.15, states)}
    return Case("state_space", StateSpace(**data), data)


class Groups(ad.Model):
    size = ad.Data("row")
    age = ad.Data("row")
    animal = ad.Data("row")
    top = ad.Parameter(80.0)
    middle = ad.Parameter(4.0)
    width = ad.Parameter(2.0)
    log_sigma = ad.Parameter(1.0)
    log_tau = ad.Parameter(2.0)
    u = ad.RandomEffect(lambda data: np.zeros(data.animal.max() + 1))

    def procedure(self) -> None:
        self.process("u", ad.Normal(0.0, jnp.exp(self.log_tau)))
        mean = (self.top + self.u[self.animal]) / (1 + jnp.exp((self.middle - self.age) / self.width))
        self.observe("size", ad.Normal(mean, jnp.exp(self.log_sigma)))


def groups(count: int = 5000) -> Case:
    rng = np.random.default_rng(3)
    animal, age = np.repeat(np.arange(count), 7), rng.uniform(0, 10, 7 * count)
    size = rng.normal(100, 15, count)[animal] / (1 + np.exp((3 - age) / 1.5)) + rng.normal(0, 4, len(age))
    data = {"size": size, "age": age, "animal": animal}
    return Case("groups", Groups(**data), data)


class Nested(ad.Model):
    counts, depth, site, plot = ad.Data("row"), ad.Data("row"), ad.Data("row"), ad.Data("row")
    mean, slope = ad.Parameter(0.0), ad.Parameter(0.0)
    log_sd_site, log_sd_plot = ad.Parameter(0.0), ad.Parameter(0.0)
    a = ad.RandomEffect(lambda data: np.zeros(data.site.max() + 1))
    b = ad.RandomEffect(lambda data: np.zeros(data.plot.max() + 1))

    def procedure(self) -> None:
        self.process("a", ad.Normal(0.0, jnp.exp(self.log_sd_site)))
        self.process("b", ad.Normal(0.0, jnp.exp(self.log_sd_plot)))
        log_mean = self.mean + self.slope * self.depth + self.a[self.site] + self.b[self.plot]
        self.observe("counts", ad.Poisson(jnp.exp(log_mean)))


def nested(sites: int = 30, plots: int = 5, visits: int = 6) -> Case:
    rng, plot = np.random.default_rng(7), np.repeat(np.arange(sites * plots), visits)
    site, depth = plot // plots, rng.normal(size=len(plot))
    log_mean = 1 + 0.3 * depth + rng.normal(0, 0.6, sites)[site] + rng.normal(0, 0.4, sites * plots)[plot]
    data = {"counts": rng.poisson(np.exp(log_mean)).astype(float), "depth": depth, "site": site, "plot": plot}
    return Case("nested", Nested(**data), data)


class Field(ad.Model):
    counts = ad.Data("row", "column")
    mean = ad.Parameter(0.0)
    log_sd = ad.Parameter(0.0)
    rho_row = ad.Parameter(0.5, lower=-0.99, upper=0.99)
    rho_column = ad.Parameter(0.5, lower=-0.99, upper=0.99)
    u = ad.RandomEffect(0.0, "row", "column")

    def procedure(self) -> None:
        self.process(
            "u", ad.Separable(ad.AR1(self.rho_row, jnp.exp(self.log_sd)), ad.AR1(self.rho_column, 1.0))
        )
        self.observe("counts", ad.Poisson(jnp.exp(self.mean + self.u)))


def field(side: int = 100) -> Case:
    rng = np.random.default_rng(4)
    lags = np.abs(np.subtract.outer(np.arange(side), np.arange(side)))
    u = 0.8 * np.linalg.cholesky(0.8**lags) @ rng.normal(size=(side, side)) @ np.linalg.cholesky(0.7**lags).T
    data = {"counts": rng.poisson(np.exp(1 + u)).astype(float)}
    return Case("field", Field(**data), data)


def mesh(nodes: int = 2000) -> Case:
    from scipy import sparse, spatial
    from scipy.sparse.linalg import spsolve

    rng = np.random.default_rng(5)
    points = rng.uniform(0, np.sqrt(nodes), (nodes, 2))
    corners = spatial.Delaunay(points).simplices
    edges = points[np.roll(corners, 1, axis=1)] - points[np.roll(corners, -1, axis=1)]
    areas = np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    stiffness = np.einsum("tik,tjk->tij", edges, edges) / (4 * areas[:, None, None])
    G1 = sparse.csr_array(
        (stiffness.ravel(), (np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel()))
    )
    lumped = np.bincount(corners.ravel(), np.repeat(areas / 3, 3))
    C, G2 = sparse.diags_array(lumped).tocsr(), G1 @ sparse.diags_array(1 / lumped) @ G1
    u = spsolve((0.16 * C + G1).tocsc(), np.sqrt(lumped) * rng.normal(size=nodes))

    class Mesh(ad.Model):
        counts = ad.Data("node")
        mean = ad.Parameter(0.0)
        log_tau = ad.Parameter(-0.5)
        log_kappa = ad.Parameter(-0.5)
        u = ad.RandomEffect(0.0, "node")

        def procedure(self) -> None:
            tau2, kappa2 = jnp.exp(2 * self.log_tau), jnp.exp(2 * self.log_kappa)
            self.process("u", ad.GMRF([C, G1, G2], weights=[tau2 * kappa2**2, 2 * tau2 * kappa2, tau2]))
            self.observe("counts", ad.Poisson(jnp.exp(self.mean + self.u)))

    counts = rng.poisson(np.exp(1 + u)).astype(float)
    return Case("mesh", Mesh(counts=counts), {"counts": counts, "C": C, "G1": G1, "G2": G2})


def kingklip() -> Case:
    from admbpy import fisheries
    from admbpy.models.aspm_recruitment import StochasticASPM
    from admbpy.models.stocks.kingklip import aspm_inputs

    class KnownSpread(StochasticASPM):
        """The deviations are estimated as parameters, as ADMB's assessments do."""

        z = ad.Parameter(0.0, "recruit_year")
        future_z = np.zeros(0)

    model = KnownSpread(**aspm_inputs())
    age, timing, selectivity = model.age, model.timing[:, None], np.asarray(model.selectivity_at_age())
    seen = model.weight(age + timing) * np.exp(-model.M * timing)
    mature, fleet = model.weight(age) * (age >= model.maturity_age), np.argmax(model.reference_fleet())
    stock = fisheries.AgeStructure(model.M, model.steepness, mature, model.weight(age + 0.5))
    data = {
        "catches": model.catch,
        "index": model.index,
        "variance": np.log1p(np.nan_to_num(model.cv) ** 2),
        "selectivity": selectivity,
        "visible": model.fleet_of(model.index_fleet) @ selectivity * seen,
        "weight": model.weight(age),
        "spawning_weight": mature,
        "catch_weight": stock.catch_weight,
        "M": model.M,
        "steepness": model.steepness,
        "msy_fleet": fleet,
        "at_msy": np.array(fisheries.age_structured_msy(stock, selectivity[fleet])),
    }
    return Case("aspm", model, data)


def from_peer_cases(name: str) -> Case:
    import peer_models

    if not PEER_CASES.is_dir():
        raise FileNotFoundError(f"{name} needs TMB's example data, which are not beside this checkout")
    model = {"sam": peer_models.sam, "sdv_multi": peer_models.sdv_multi}[name](PEER_CASES / name)
    return Case(name, model, dict(bound_of(model).data.values))


CASES: dict[str, Callable[[], Case]] = {
    "catch-at-age": catch_at_age,
    "catch-at-age-loop": partial(catch_at_age, kind=CatchAtAgeLoop),
    "nested": nested,
    "kingklip-recruitment": kingklip,
    "states-200": partial(state_space, 200),
    "states-2000": partial(state_space, 2000),
    "groups-5000": groups,
    "sam": partial(from_peer_cases, "sam"),
    "sdv_multi": partial(from_peer_cases, "sdv_multi"),
    "field-100x100": field,
    "mesh-2000": mesh,
}
