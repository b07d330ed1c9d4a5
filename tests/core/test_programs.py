"""How many programs each job compiles. Compiling is what a user waits for, so these must not creep up."""

import jax
import numpy as np
import pytest

import admbpy as ad

pytestmark = pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")


class Level(ad.Model):
    y = ad.Data("t")
    mean = ad.Parameter(0.0)
    sd = ad.Parameter(1.0, lower=0, phase=2)

    def procedure(self):
        self.observe("y", ad.Normal(self.mean, self.sd))
        self.report("cv", self.sd / self.mean)


class Walk(Level):
    u = ad.RandomEffect(0.0, "t")

    def procedure(self):
        self.process("u", ad.AR1(0.9, self.sd))
        self.observe("y", ad.Normal(self.mean + self.u, 0.3))
        self.report("level", self.mean + self.u)


@pytest.fixture
def count(monkeypatch):
    """Of all XLA compilations, stray eager operations included."""
    monkeypatch.setenv("ADMBPY_CACHE", "off")
    events = []

    def listener(event, *details, **more):
        events.append(event.endswith("backend_compile_duration"))

    def counted(job):
        events.clear()
        job()
        return sum(events)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield counted
    jax.monitoring.unregister_event_duration_listener(listener)


Y = 5 + np.cumsum(np.random.default_rng(0).normal(0, 0.5, 23))


@pytest.mark.parametrize("kind", [Level, Walk])
def test_the_tape_compiles_nothing(count, kind):
    def assess():
        fit = kind(y=Y[:19]).fit()
        fit.profile("sd").interval(), fit.jitter(3, seed=0), fit.retrospective(2, dim="t")
        fit.bootstrap(5, seed=0), fit.residuals("y"), fit.residuals("y", one_step=True)

    assert count(assess) == 0


def test_programs_without_random_effects(count):
    model = Level(y=Y)
    assert count(lambda: model.fit(engine="xla")) == 3
    fit = model.fit(engine="xla")
    assert count(lambda: Level(y=2 * Y).fit(engine="xla")) == 0
    assert count(lambda: fit.profile("sd").interval()) == 0
    assert count(lambda: fit.profile("cv").interval()) == 1
    assert count(lambda: fit.jitter(3, seed=0)) == 0
    assert count(lambda: fit.bootstrap(5, seed=0)) == 2
    assert count(lambda: fit.bootstrap(700, seed=1)) == 0
    assert count(lambda: fit.sample(50, seed=0)) <= 2
    assert count(lambda: fit.sample(80, seed=1)) == 0


def test_programs_with_random_effects(count):
    assert count(lambda: Walk(y=Y).fit(engine="xla")) == 3
    assert count(lambda: Walk(y=Y + 1).fit(engine="xla")) == 0
    fit = Walk(y=Y).fit(engine="xla")
    assert count(lambda: fit.bootstrap(5, seed=0)) == 2
    assert count(lambda: fit.sample(50, seed=0)) <= 3


def test_programs_run_in_the_calling_thread():
    assert ad.Model and jax.config.read("jax_cpu_enable_async_dispatch") is False
