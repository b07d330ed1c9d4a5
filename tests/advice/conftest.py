import pytest

from admbpy.models.stocks import simulated


@pytest.fixture(scope="session")
def aged():
    """The simulated state-space stock, and its fit."""
    model = simulated.state_space_age()
    return model, model.fit()
