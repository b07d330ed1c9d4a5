"""A compiled function gives what its source says, whichever way it is run."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from admbpy.xla.compiled import compiled


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setenv("ADMBPY_CACHE", "off")


@pytest.mark.parametrize("size", [0, 6, 500_000])
def test_results_keep_their_shapes_and_types(size):
    @compiled
    def several(static, x):
        return {"rows": x.reshape(size // 2, 2), "rest": (x > 2, x.sum(), jnp.array([jnp.nan, -jnp.inf]))}

    x = np.arange(float(size))
    found = several(SimpleNamespace(key=""), x)
    expected = x.reshape(size // 2, 2), x > 2, x.sum(), np.array([np.nan, -np.inf])
    for one, other in zip((found["rows"], *found["rest"]), expected, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def test_a_large_integer_is_not_rounded():
    following = compiled(lambda static, n: n + 1)
    assert int(following(SimpleNamespace(key="integer"), np.array(2**60))) == 2**60 + 1


def test_the_last_program_serves_no_other_key_shape_or_type():
    @compiled
    def scaled(static, values):
        return static.factor * values["x"] + values.get("shift", 0)

    arguments = [
        {"x": np.arange(3.0)},
        {"x": np.arange(4.0)},
        {"x": np.arange(4)},
        {"x": np.arange(4.0).reshape(2, 2)},
        {"x": np.arange(4.0).reshape(2, 2), "shift": np.array(0.5)},
    ]
    for factor in (2, 3, 2):
        for values in [*arguments, *arguments[::-1]]:
            found = scaled(SimpleNamespace(key=str(factor), factor=factor), values)
            np.testing.assert_array_equal(found, factor * values["x"] + values.get("shift", 0), strict=True)
