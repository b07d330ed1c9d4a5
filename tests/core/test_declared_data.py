"""Rules, defaults and shorthand of `ad.Data`, captions, and methods marked `ad.reports`."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import admbpy as ad
from admbpy.model.model_problem import problem_of

YEARS = [2001, 2002, 2003]
CATCH = pd.DataFrame({"trawl": [5.0, 6, 7], "line": [1.0, 0, 2]}, YEARS)
INDEX = pd.DataFrame({"survey": [1.0, 2], "cpue": [3.0, np.nan]}, YEARS[1:])


class Stock(ad.Model):
    catch = ad.Data("year", "fleet", lower=0, missing=False, shorthand=True)
    index = ad.Data("year", "series", above=0, shorthand=True)
    cv = ad.Data("year", "series", above=0, default=None, shorthand=True)
    timing = ad.Data("series", lower=0, upper=1, default=0.5, shorthand=True)
    index_fleet = ad.Data(
        "series",
        choices=lambda data: data.labels("fleet"),
        default=lambda data: data.labels("fleet")[0],
        shorthand=True,
    )
    a50 = ad.Data("fleet", default=lambda data: data.maturity_age, shorthand=True)
    weight = ad.Data("age", default=lambda data: data.age**3)
    maturity_age = ad.Data(above=0, upper=lambda data: data.plus_age, default=lambda data: data.plus_age / 2)
    plus_age = ad.Data(whole=True, lower=1, default=4)
    steepness = ad.Data(above=0.2, upper=1, default=0.7, description="Recruitment at a fifth of K")
    curve = ad.Data(choices=["fox", "schaefer"], default="fox")
    age = ad.Dimension(lambda data: np.arange(data.plus_age + 1))


def stock(**data):
    return Stock(**{"catch": CATCH, "index": INDEX, **data})


def test_defaults_follow_the_other_data_in_any_order_and_after_replace():
    model = stock()
    assert model.a50.tolist() == [2, 2]
    assert model.weight.tolist() == [0, 1, 8, 27, 64]
    assert model.index_fleet.tolist() == ["trawl", "trawl"]
    assert model.cv is None
    assert model.replace(plus_age=6.0).a50.tolist() == [3, 3]
    assert stock(timing=None).timing.tolist() == [0.5, 0.5]


def test_shorthand_takes_its_order_from_the_tables():
    model = stock(timing={"cpue": 0.1}, index_fleet={"cpue": "line"}, cv={"cpue": [0.1, 0.2, 0.3]}, a50=3)
    assert model.labels("series").tolist() == ["survey", "cpue"]
    assert model.timing.tolist() == [0.5, 0.1]
    assert model.index_fleet.tolist() == ["trawl", "line"]
    assert model.a50.tolist() == [3, 3]
    np.testing.assert_array_equal(model.cv, [[np.nan, 0.1], [np.nan, 0.2], [np.nan, 0.3]])


def test_a_lone_column_is_a_table():
    model = Stock(catch=CATCH["line"], index=INDEX["survey"], cv=pd.Series({2003: 0.2}))
    assert model.labels("fleet").tolist() == ["line"]
    np.testing.assert_array_equal(model.cv, [[np.nan], [np.nan], [0.2]])
    again = model.replace(catch=[4, 5, 6])
    assert again.labels("year").tolist() == YEARS
    assert again.catch.tolist() == [[4], [5], [6]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"catch": CATCH - 1}, r"`catch\[2002, line\]` is -1, but it must be 0 or more"),
        ({"catch": CATCH.replace(6, np.nan)}, r"`catch\[2002, trawl\]` is missing, but every element needs"),
        ({"catch": CATCH.replace(6, np.inf)}, "is inf, but it must be a finite number"),
        ({"index": INDEX - 1}, r"`index\[2002, survey\]` is 0, but it must be positive. Leave a missing"),
        ({"steepness": 0.2}, r"is 0.2, but it must be above 0.2 and at most 1. \(steepness: Recruitment"),
        ({"steepness": np.nan}, "`steepness` is missing, but it must be above 0.2"),
        ({"steepness": True}, "is True, but it must be a number"),
        ({"plus_age": 2.5}, "is 2.5, but it must be a whole number, 1 or more"),
        ({"maturity_age": 5}, "is 5, but it must be above 0 and at most 4"),
        ({"curve": "Fox"}, "is 'Fox', but it must be one of 'fox', 'schaefer'"),
        (
            {"index_fleet": "seine"},
            r"`index_fleet\[survey\]` is 'seine', but it must be one of 'trawl', 'line'",
        ),
        ({"timing": {"acoustic": 0.1}}, "`timing` has 'acoustic', which `index` lacks"),
        ({"timing": [0.1]}, "`timing` has 1 values along 'series', but `index` has 2"),
    ],
)
def test_a_broken_rule_names_the_element(data, message):
    with pytest.raises(ad.DataError, match=message):
        stock(**data)


def test_defaults_that_need_each_other():
    class Circle(ad.Model):
        a = ad.Data(default=lambda data: data.b)
        b = ad.Data(default=lambda data: data.a)

    assert Circle(b=2).a == 2
    with pytest.raises(ad.DataError, match="`a` needs `b` needs `a`"):
        Circle()


class Mean(ad.Model):
    y = ad.Data("point")
    mean = ad.Parameter(0.0, title="Mean length", unit="cm")

    def procedure(self):
        self.residuals = self.y - self.mean
        self.observe("y", ad.Normal(self.mean, 1.0))
        self.report("twice", 2 * self.mean)

    def reports(self):
        raise AssertionError("A method of this name is the user's own.")

    @ad.reports
    def spread(self, twice):
        self.report("sd", jnp.sqrt(jnp.mean(self.residuals**2)), estimated=True, title="Spread", unit="cm")
        self.report("scaled", twice * self.y, "point", estimated=lambda data: data.y > 1)


def test_reporting_methods_and_captions():
    model = Mean(y=[1.0, 2, 6])
    assert model.fit().estimate("sd") == pytest.approx(np.std([1, 2, 6]))
    problem = problem_of(model)
    reports = problem.stage(1, True, problem.parameters.start, problem.random.start).reports
    assert [(q.caption, q.estimated) for q in reports] == [("twice", 0), ("Spread (cm)", 1), ("scaled", 2)]
    assert problem.parameters.blocks["mean"].quantity.caption == "Mean length (cm)"


def test_a_reporting_method_cannot_change_the_objective():
    class Penalised(Mean):
        def spread(self):
            self.add_nll("extra", self.mean**2)

    class Misnamed(Mean):
        def spread(self, twise):
            pass

    with pytest.raises(ad.ModelError, match="adds to the objective"):
        Penalised(y=[1.0]).fit()
    with pytest.raises(ad.ModelError, match="Did you mean `twice`"):
        Misnamed(y=[1.0]).fit()
