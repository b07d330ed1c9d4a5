"""TMB's examples, written with built-in distributions alone, against its stored results."""

import numpy as np
import peer_examples
import pytest

from admbpy.results.result import record_of


@pytest.mark.parametrize("name", peer_examples.NAMES)
def test_the_optimum_and_standard_errors(peer_cases, name):
    stored = dict(np.load(peer_cases / "tmb-examples" / f"{name}.npz"))
    kind, data = peer_examples.example(name, stored)
    # From TMB's start this one crosses a region where its effects have several modes, which takes a minute.
    start = {"phi": 0.3, "a": 0.7, "b": 2.0, "sd": 0.02} if name == "transform2" else None
    fit, count = kind(**data).fit(start), len(stored["sd1_par"])
    estimates, errors = record_of(fit).results.estimates[:count], record_of(fit).results.errors[:count]
    assert fit.converged and fit.engine == "tape"
    assert fit.nll == pytest.approx(stored.get("opt2_nll", stored["opt1_nll"])[0], abs=1e-5)
    assert (np.abs(estimates - stored["sd1_par"]) < 0.01 * stored["sd1_se"]).all()
    # The peer cases' notes say that TMB's last standard error of transform2 is 8% low.
    kept = slice(-1 if name == "transform2" else None)
    np.testing.assert_allclose(errors[kept], stored["sd1_se"][kept], rtol=0.01)
