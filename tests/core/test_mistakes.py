"""Each mistake gets a message in the user's terms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import admbpy as ad

YEARS = range(1990, 1996)
CATCH = pd.Series([3.0, 4, 5, 4, 3, 2], index=YEARS)
INDEX = pd.Series([9.0, 8, np.nan, 7, 5, 6], index=YEARS)


class Stock(ad.Model):
    catch = ad.Data("year")
    index = ad.Data("year")
    q = ad.Parameter(1.0, lower=0, upper=10)
    sd = ad.Parameter(0.5, lower=0)

    def mean(self):
        return self.q * self.catch

    def procedure(self):
        self.observe("index", ad.LogNormal(jnp.log(self.mean()), self.sd))


def variant(**members):
    return type("Variant", (Stock,), members)(catch=CATCH, index=INDEX)


def with_if(self):
    if self.q > 1:
        return self.q
    return 1.0


def with_numpy(self):
    return np.exp(self.q)


def with_math(self):
    return math.exp(self.q)


def with_assignment(self):
    values = jnp.ones(6)
    values[0] = self.q
    return values


@pytest.mark.parametrize(
    ("mean", "line", "fix"),
    [
        (with_if, "if self.q > 1", "jnp.where"),
        (with_numpy, "np.exp(self.q)", "jnp.exp"),
        (with_math, "math.exp(self.q)", "jnp.log"),
        (with_assignment, "values[0] = self.q", ".at["),
    ],
)
def test_python_applied_to_a_parameter_gives_the_line_and_the_fix(mean, line, fix):
    with pytest.raises(ad.ModelError, match=r"test_mistakes.py, line \d+") as caught:
        variant(mean=mean).fit()
    assert line in str(caught.value) and fix in str(caught.value)


def in_scan(self):
    return self.q * jax.lax.scan(lambda _, i: (None, self.catch[i]), None, jnp.arange(1, 7))[1]


@pytest.mark.parametrize(
    "mean",
    [
        lambda self: self.q * self.catch[6],
        lambda self: self.q * self.catch[np.arange(1, 7)],
        lambda self: self.catch.at[6].set(self.q),
        in_scan,
    ],
)
def test_an_index_out_of_range_is_not_clamped(mean):
    with pytest.raises(ad.ModelError, match=r"test_mistakes.py, line \d+.*Index 6 is out of range.*length 6"):
        variant(mean=mean).fit()


def test_each_start_is_checked_though_the_model_has_been_fitted():
    model = variant(mean=lambda self: self.q * self.catch[jnp.where(self.q > 9, 6, 0)])
    assert model.fit().converged
    with pytest.raises(ad.ModelError, match="Index 6 is out of range"):
        model.fit(start={"q": 9.5})
    with pytest.raises(ad.ModelError, match="outside its bounds"):
        model.fit(start={"q": 12})


def test_a_column_against_a_vector_is_refused():
    with pytest.raises(ad.ModelError, match=r"`index` has shape \(6,\).*\(6, 1\)"):
        variant(mean=lambda self: (self.q * self.catch)[:, None]).fit()

    def residuals(self):
        self.add_nll("squares", jnp.sum((self.catch - (self.q * self.catch).reshape(-1, 1)) ** 2))

    with pytest.raises(ad.ModelError, match=r"line \d+.*Shapes \(6,\) and \(6, 1\) broadcast"):
        variant(procedure=residuals).fit()
    with pytest.raises(ad.DataError, match=r"`catch` has shape \(6, 1\).*one column"):
        Stock(catch=CATCH.to_frame(), index=INDEX)


def test_an_outer_product_is_not_a_mistake():
    assert (
        variant(mean=lambda self: (self.catch[:, None] * (self.q * self.catch)).mean(axis=1)).fit().converged
    )


def test_data_outside_the_support_are_named():
    with pytest.raises(ad.ModelError, match=r"`index\[1993\]` is 0, but a lognormal.*positive.*NaN"):
        Stock(catch=CATCH, index=INDEX.replace(7, 0)).fit()


def test_a_nan_at_the_start_names_the_term_and_the_observation():
    with pytest.raises(ad.ModelError, match=r"the term `index`, at `index\[1994\]`, is nan"):
        Stock(catch=CATCH.mask(CATCH.index == 1994, -1), index=INDEX).fit()
    with pytest.raises(ad.ModelError, match=r"`catch\[1994\]` is nan"):
        Stock(catch=CATCH.mask(CATCH.index == 1994), index=INDEX).fit()


def test_a_nan_gradient_names_the_term():
    with pytest.raises(ad.ModelError, match=r"gradient is not finite: the term `index`, at `index\[1995\]`"):
        variant(mean=lambda self: 1 + jnp.sqrt(self.catch - 2 * self.q)).fit()
    with pytest.raises(ad.ModelError, match="gradient of the term `index` is NaN.*jnp.where"):
        variant(
            mean=lambda self: jnp.where(self.catch > 3.5 * self.q, jnp.sqrt(self.catch - 3.5 * self.q), 1)
        ).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"q": 12}}, r"Initial value of `q` is 12, outside its bounds \(0, 10\)"),
        ({"fixed": {"sd": -1}}, "Fixed value of `sd` is -1"),
        ({"start": {"sdd": 1}}, "Did you mean `sd`"),
        ({"start": {"q": [1, 2]}}, r"has shape \(2,\)"),
        ({"start": {"q": np.nan}}, "is NaN"),
        ({"optimizer": "newton"}, "`optimizer` must be one of"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ad.ModelError, match=message):
        Stock(catch=CATCH, index=INDEX).fit(**options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"catch": CATCH}, "needs the data `index`"),
        ({"catch": CATCH, "index": INDEX, "cach": 1}, "Did you mean `catch`"),
        ({"catch": CATCH, "index": INDEX.set_axis(range(1991, 1997))}, "do not align.*1996"),
        ({"catch": CATCH[1:], "index": INDEX}, "`catch`.*no value for year 1990"),
        (
            {"catch": CATCH.to_numpy()[1:], "index": INDEX},
            "`catch` has 5 values along 'year', but `index` has 6",
        ),
        ({"catch": CATCH.set_axis([1990] * 6), "index": INDEX.to_numpy()}, "year 1990 more than once"),
        ({"catch": CATCH[::-1], "index": INDEX.to_numpy()}, "no labels to align it by"),
        ({"catch": [1, 2, "x", 4, 5, 6], "index": INDEX}, "text 'x' among numbers"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ad.DataError, match=message):
        Stock(**data).fit()


@pytest.mark.parametrize(
    ("procedure", "message"),
    [
        (lambda self: None, "no likelihood"),
        (lambda self: self.q**2, "returns a value"),
        (lambda self: self.observe("indx", ad.Normal(0, 1)), "Did you mean `index`"),
        (lambda self: self.observe(self.index, ad.Normal(0, 1)), "name in quotes"),
        (lambda self: Stock.procedure(self) or Stock.procedure(self), "twice"),
        (lambda self: self.report("B", jnp.ones(7), "year"), r"shape \(7,\).*ad.Dimension"),
        (lambda self: setattr(self, "q", 2), "cannot be assigned"),
    ],
)
def test_bad_statements(procedure, message):
    with pytest.raises(ad.ModelError, match=message):
        variant(procedure=procedure).fit()


def test_a_declaration_cannot_hide_a_method():
    with pytest.raises(ad.ModelError, match="`report` is a method"):
        type("Bad", (ad.Model,), {"report": ad.Data()})


def test_posfun_without_a_declared_penalty_warns():
    with pytest.warns(ad.AdmbpyWarning, match="self.penalty"):
        variant(mean=lambda self: ad.posfun(self.q * self.catch, 0.01)[0]).fit()
