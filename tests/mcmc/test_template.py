"""An ADMB template, whose tape JAX cannot differentiate, under NUTS."""

import admbpy as ad

TEMPLATE = """
DATA_SECTION
PARAMETER_SECTION
  init_number mean
  sdreport_number twice
  objective_function_value f
PROCEDURE_SECTION
  twice = 2 * mean;
  f = 0.5 * square(mean - 2);
  if (mc_phase()) f += 0.5 * square(mean);
"""


def test_the_objective_of_the_sampling_phase_is_the_one_sampled(tmp_path):
    (tmp_path / "prior.tpl").write_text(TEMPLATE)
    (tmp_path / "prior.dat").write_text("")
    fit = ad.load_tpl(tmp_path / "prior.tpl").fit()
    assert abs(fit.estimate("mean") - 2) < 1e-6
    posterior = fit.sample(1000, chains=2, seed=1, warmup=200, target_acceptance=0.9).extend(500)
    row = posterior.summary("twice").iloc[0]
    assert abs(row["mean"] - 2) < 4 * row["mcse"] and abs(row["sd"] / 2**0.5 - 1) < 0.1
