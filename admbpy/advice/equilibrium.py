"""Reference points from the dynamics held at one F: per recruit, and by simulation."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import interpolate, optimize

from admbpy.advice.chance import Noise, Points, Recruitment
from admbpy.advice.stock import Stock

Row = dict[str, float]

_PER_RECRUIT_F = np.append(0.0, np.geomspace(1e-4, 3.0, 500))
_LONGEST, _SETTLED = 2000, 1e-10
"""A cohort is followed for up to so many years, until the biomass per recruit changes by less than this share."""
_COARSE_F, _FINE_STEPS = np.append(0.0, np.geomspace(0.005, 3.0, 19)), 17
_YEARS, _AVERAGED = 250, 100
"""Of a simulation, and the last of them that count as the long run."""
_ACCEPTED_RISK = 0.05


def per_recruit(stock: Stock, ratios: Sequence[float]) -> tuple[dict[str, Row], list[str]]:
    """F0.1, Fmax and the F at each spawning potential ratio, at the estimates; and why any is missing."""
    grid, origin = _PER_RECRUIT_F, stock.origin
    populations = stock.at(np.tile(origin.x, (len(grid), 1)), np.tile(origin.u, (len(grid), 1)))
    # The recruits are held at the stock's own size, so that nothing in the state need be rescaled.
    recruits, before = populations.start["recruits"][0].mean(), np.full(len(grid), np.inf)
    for count in range(_LONGEST):
        year = populations.fish(grid, recruits=recruits)
        if count > year.state[0].size and (np.abs(year.biomass - before) <= _SETTLED * year.biomass[0]).all():
            break
        before = year.biomass
    # A model that limits the harvest rate has nothing to say beyond that limit.
    usable = np.logical_and.accumulate(np.isclose(year.F, grid, rtol=1e-6) & np.isfinite(year.catch))
    catch, biomass = (
        interpolate.CubicSpline(grid[usable], each[usable] / recruits) for each in (year.catch, year.biomass)
    )
    slope = catch.derivative()
    roots = {
        "F0.1": slope.solve(0.1 * slope(0.0), extrapolate=False),
        "Fmax": slope.solve(0.0, extrapolate=False),
    }
    roots |= {
        f"F{100 * ratio:g}%": biomass.solve(ratio * biomass(0.0), extrapolate=False) for ratio in ratios
    }
    rows = {}
    for name, found in roots.items():
        F = float(found[0]) if len(found) else np.nan
        rows[name] = {"F": F, "yield_per_recruit": float(catch(F)), "biomass_per_recruit": float(biomass(F))}
    return rows, [
        f"There is no {name} below an F of {grid[usable][-1]:.2g}." for name in roots if not len(roots[name])
    ]


def simulated(
    stock: Stock, points: Points, years: Iterable[int] | None, limit: float | None, rng: np.random.Generator
) -> tuple[dict[str, Row], list[str]]:
    """Fmsy, which gives the most catch on average in the long run, and with a `limit` Fp05; and any warnings."""
    noise = Noise.of(stock, _YEARS, len(points.x), rng if points.random else None)

    def long_run(grid: np.ndarray) -> np.ndarray:
        """The mean catch, the mean biomass and the chance of being below the limit, at each F."""
        populations = stock.at(np.tile(points.x, (len(grid), 1)), np.tile(points.u, (len(grid), 1)))
        recruitment, F, sums = (
            Recruitment(populations, years),
            np.repeat(grid, len(points.x)),
            np.zeros((3, len(populations))),
        )
        share = 1.0
        for count, (z, uniform) in enumerate(zip(*noise, strict=True)):
            recruits = share * recruitment.draw(np.tile(uniform, len(grid)))
            year = populations.fish(F, False, np.concatenate([z] * len(grid)), recruits)
            share = np.clip(year.biomass / limit, 1e-12, 1.0) if limit else 1.0
            sums += (count >= _YEARS - _AVERAGED) * np.array(
                [year.catch, year.biomass, year.biomass < (limit or 0)]
            )
        return sums.reshape(3, len(grid), -1).mean(axis=2) / _AVERAGED

    def refined(place: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        grid = np.linspace(
            _COARSE_F[max(place - 1, 0)], _COARSE_F[min(place - 1 + width, len(_COARSE_F) - 1)], _FINE_STEPS
        )
        return grid, long_run(grid)

    coarse, rows, problems = long_run(_COARSE_F), {}, []
    if not np.isfinite(coarse[:, :2]).all():
        return {}, ["The dynamics are not finite in the long run, so there is no Fmsy by simulation."]
    best = int(np.nanargmax(coarse[0]))
    if coarse[0, best] <= (1 + 1e-9) * coarse[0, -1]:
        problems.append(f"The catch is still rising at an F of {_COARSE_F[-1]:g}, so there is no Fmsy.")
    else:
        grid, found = refined(best, 2)
        curves, top = interpolate.CubicSpline(grid, found[:2], axis=1), int(np.argmax(found[0]))
        around = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
        F = optimize.minimize_scalar(lambda F: -curves(F)[0], bounds=around, options={"xatol": 1e-9}).x
        rows["Fmsy"] = {"F": float(F), **dict(zip(("catch", "biomass"), curves(F).tolist(), strict=True))}
    if limit and coarse[2, 0] > _ACCEPTED_RISK:
        problems.append(
            "Even unfished, the stock is below the limit in over 5% of years, so there is no Fp05."
        )
    elif limit and (coarse[2] > _ACCEPTED_RISK).any():
        grid, found = refined(int(np.argmax(coarse[2] > _ACCEPTED_RISK)), 1)
        pair = (
            slice(over - 1, over + 1) if (over := int(np.argmax(found[2] > _ACCEPTED_RISK))) else slice(0, 1)
        )
        F, catch, biomass = (
            float(np.interp(_ACCEPTED_RISK, found[2, pair], each[pair])) for each in (grid, *found[:2])
        )
        rows["Fp05"] = {"F": F, "catch": catch, "biomass": biomass}
    if years is not None and not limit:
        problems.append(
            "Resampled recruits do not fall with the stock, so this Fmsy is only Fmax. Give a `limit`, "
            "below which they do."
        )
    return rows, problems
