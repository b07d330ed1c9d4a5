"""Small slips in a model get a message that names the cause."""

import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad


def model_of(mean):
    class Curve(ad.Model):
        y = ad.Data("age")
        m = ad.Parameter(1.0)

        def procedure(self):
            self.observe("y", ad.Normal(mean(self), 1.0))

    return Curve


@pytest.mark.parametrize(
    "use", [lambda old: old.replace(y=[2.0, 3]), lambda old: old.fit(), lambda old: type(old)(y=[1.0])]
)
def test_a_declaration_assigned_after_the_class_is_refused_by_name(use):
    model = model_of(lambda self: self.m)(y=[1.0, 2])
    type(model).m = ad.Parameter(5.0, lower=4)
    with pytest.raises(ad.ModelError, match="`m` was assigned to Curve after the class was defined"):
        use(model)


@pytest.mark.parametrize(
    "mean",
    [lambda self: self.m ^ 2, lambda self: self.m + (np.ones(2) ^ 2), lambda self: self.m * (float("2") ^ 2)],
)
def test_a_caret_on_real_numbers_points_to_the_power_operator(mean):
    with pytest.raises(ad.ModelError, match=r"test_slips.py, line \d+.*Write `x\*\*2`"):
        model_of(mean)(y=[1.0, 2]).fit()


def test_a_caret_on_whole_numbers_gets_a_warning_since_python_accepts_it():
    with pytest.warns(ad.AdmbpyWarning, match=r"test_slips.py, line \d+.*Write `x\*\*2`"):
        model_of(lambda self: self.m * (self.labels("age") ^ 2))(y=[1.0, 2]).fit()


@pytest.mark.parametrize(
    "make", [lambda a: ad.Dirichlet(a * jnp.ones(3)), lambda a: ad.LogisticNormal(jnp.ones(3), a)]
)
def test_an_empty_class_is_to_be_pooled_and_not_made_missing(make):
    class Shares(ad.Model):
        shares = ad.Data("year", "age")
        a = ad.Parameter(1.0, lower=0)

        def procedure(self):
            self.observe("shares", make(self.a))

    with pytest.raises(ad.AdmbpyError, match=r"`shares\[1, 2\]` is 0.*pool the classes") as raised:
        Shares(shares=[[0.2, 0.3, 0.5], [0.4, 0.6, 0.0]]).fit()
    assert "NaN" not in str(raised.value)
