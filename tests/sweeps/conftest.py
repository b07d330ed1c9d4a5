import numpy as np
import pytest
from sweeps import cases


@pytest.fixture(scope="package")
def line():
    return cases.Line(**cases.line_data()).fit()


@pytest.fixture(scope="package")
def walk():
    return cases.Walk(y=cases.walk_data()).fit()


@pytest.fixture(scope="package")
def index():
    return cases.Index(index=cases.index_data()).fit()


@pytest.fixture(scope="package")
def squares():
    y = 5 + 2 * cases.X + np.random.default_rng(0).normal(size=20)
    return cases.Squares(x=cases.series(cases.X), y=cases.series(y)).fit()
