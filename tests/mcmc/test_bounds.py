"""The maps between a bounded parameter and the scale that it is sampled on."""

import numpy as np
import pytest

from admbpy.inference.mcmc.bounds import Box


@pytest.mark.parametrize("edge", [0.0, 0.3])
@pytest.mark.parametrize(("lower", "upper"), [(0, 5), (0, np.inf), (-np.inf, 2)])
def test_derivatives_and_inverse(lower, upper, edge):
    y, step = np.linspace(-3, 3, 25), 1e-6
    box = Box(*(np.full(len(y), float(value)) for value in (lower, 1, upper, edge)))
    with np.errstate(all="ignore"):
        (x, slope, bend), ahead, behind = (box.constrain(y + move) for move in (0, step, -step))
    assert ((x > lower) & (x < upper)).all()
    np.testing.assert_allclose((ahead[0] - behind[0]) / (2 * step), slope, rtol=1e-6)
    np.testing.assert_allclose(np.log(ahead[1] / behind[1]) / (2 * step), bend, atol=1e-6)
    np.testing.assert_allclose(box.unconstrain(x), y, atol=1e-9)
