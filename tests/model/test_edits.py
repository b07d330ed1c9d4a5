"""A model that is built after an edit is the edited model, whatever JAX or admbpy has kept."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad

SETTING = {"value": 1.0}


def step(total, _):
    return total + SETTING["value"], None


def body(_, total):
    return total + SETTING["value"]


def branch(x):
    return x + SETTING["value"]


def unfinished(state):
    return state[0] < 1


def advance(state):
    return state[0] + 1, state[1] + SETTING["value"]


@jax.custom_jvp
def with_rule(x):
    return x + SETTING["value"]


with_rule.defjvps(lambda change, _, x: change)
jitted, checkpointed = jax.jit(branch), jax.checkpoint(branch)

SHIFTS = {
    "scan": lambda x: jax.lax.scan(step, x, None, length=1)[0],
    "fori_loop": lambda x: jax.lax.fori_loop(0, 1, body, x),
    "while_loop": lambda x: x + jax.lax.while_loop(unfinished, advance, (0, 0.0))[1],
    "cond": lambda x: jax.lax.cond(x > -1e9, branch, jnp.negative, x),
    "map": lambda x: jax.lax.map(branch, x[None])[0],
    "jit": jitted,
    "vmap of jit": lambda x: jax.vmap(jitted)(x[None])[0],
    "checkpoint": checkpointed,
    "custom_jvp": with_rule,
    "find_root": lambda x: x + ad.find_root(lambda z: branch(-z), -10.0, 10.0),
}


def shifted(shift):
    class Shifted(ad.Model):
        y = ad.Data("n")
        mean = ad.Parameter(0.0)

        def procedure(self):
            self.observe("y", ad.Normal(shift(self.mean), 1.0))

    return Shifted(y=[9.0, 11.0])


@pytest.mark.parametrize("name", SHIFTS)
def test_a_changed_global_is_seen_inside_what_jax_has_traced_before(name, monkeypatch):
    model = shifted(SHIFTS[name])
    assert model.fit(hessian="none").estimate("mean") == pytest.approx(9)
    monkeypatch.setitem(SETTING, "value", 4.0)
    assert shifted(SHIFTS[name]).fit(hessian="none").estimate("mean") == pytest.approx(6)
    assert model.fit(hessian="none").estimate("mean") == pytest.approx(6)


def test_a_new_model_sees_what_the_quick_check_cannot(monkeypatch):
    for value in (1, 3):
        monkeypatch.setenv("ADMBPY_TEST_SHIFT", str(value))
        model = shifted(lambda x: x + float(os.environ["ADMBPY_TEST_SHIFT"]))
        assert model.fit(hessian="none").estimate("mean") == pytest.approx(10 - value)


@jax.custom_jvp
def forward_rule(x):
    return x


@jax.custom_vjp
def reverse_rule(x):
    return x


forward_rule.defjvps(lambda change, _, x: change * SETTING["value"])
reverse_rule.defvjp(lambda x: (x, None), lambda _, change: (change * SETTING["value"],))


@pytest.mark.parametrize("rule", [forward_rule], ids=["jvp"])
def test_an_edit_to_a_derivative_rule_alone_is_seen(rule, monkeypatch):
    class Ruled(ad.Model):
        mean = ad.Parameter(0.0)

        def procedure(self):
            self.add_nll("square", (self.mean - 1) ** 2 / 2)
            self.report("copy", rule(self.mean))

    for value in (1.0, 3.0):
        monkeypatch.setitem(SETTING, "value", value)
        np.testing.assert_allclose(Ruled().fit().se("copy"), value, rtol=1e-5)
