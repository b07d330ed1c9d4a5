"""New data at each posterior draw, by the simulation that the bootstrap uses."""

import warnings

import numpy as np

from admbpy.core.errors import AdmbpyWarning
from admbpy.inference.mcmc.chains import Chains
from admbpy.search.phases import Optimum
from admbpy.sweeps import sampler
from admbpy.sweeps.origin import Origin
from admbpy.sweeps.resampler import Resampler


def simulate(optimum: Optimum, chains: Chains, seed: int, redraw: sampler.Redraw) -> dict[str, np.ndarray]:
    origin = Origin.of(optimum)
    resampler = Resampler(
        origin, chains.without_derived().draws.values[0, 0], sampler.PARAMETRIC, redraw, seed
    )
    for note in resampler.notes:
        warnings.warn(note, AdmbpyWarning, stacklevel=3)
    drawer, shape = resampler.sampler, chains.draws.faulty.shape
    assert drawer is not None
    x, u = (each.reshape(np.prod(shape), each.shape[2]) for each in chains.free_values())
    streams = np.indices(shape, np.uint32).reshape(2, -1).T
    data, valid = drawer.draw_at(seed, streams, x, u)
    if not valid.all():
        message = f"No data could be simulated at {np.sum(~valid):,} of {valid.size:,} draws; they are NaN."
        warnings.warn(message, AdmbpyWarning, stacklevel=3)
        data = {name: np.where(valid, values.T, np.nan).T for name, values in data.items()}
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in data.items()}
