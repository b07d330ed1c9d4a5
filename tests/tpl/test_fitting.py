"""Templates whose fits need more than a plain tape. Most have two parameters, so that they share one program."""

import numpy as np
import pytest

import admbpy as ad

TWO = "init_number a\ninit_number b"


def test_a_flipped_guard_is_recorded_again(build):
    code = (
        "dvector centre(0,1); centre(0) = 3; centre(1) = 5; "
        "f = square(a - centre(int(a > 1))) + square(b - a);"
    )
    fit = build(code, parameters=TWO).fit()
    assert fit.converged
    assert (fit.estimate("a"), fit.estimate("b")) == pytest.approx((5, 5))


def test_an_optimum_on_a_jump_is_an_error(build):
    code = "dvector centre(0,1); centre(0) = 3; centre(1) = -3; f = square(a - centre(int(a > 1))) + b*b;"
    with pytest.raises(ad.ModelError, match="on a jump"):
        build(code, parameters=TWO).fit()


def test_a_loop_that_parameters_end_has_the_right_derivatives(build):
    code = (
        "dvariable x = 2; while (fabs(x*x - exp(a)) > 1e-12) x = (x + exp(a)/x)/2; "
        "f = 0.5*square(x - 50) + 0.5*b*b;"
    )
    fit = build(code, parameters=TWO).fit()
    assert fit.estimate("a") == pytest.approx(2 * np.log(50))
    assert fit.se("a") == pytest.approx(2 / 50)


def test_a_fault_reached_only_at_the_optimum_is_reported(build):
    with pytest.raises(ad.ModelError, match="line 8: the function `missing`"):
        build("f = square(a - 2) + b*b; if (a > 1) f += missing(a);", parameters=TWO).fit()


def test_reading_before_writing_is_named_and_iterated(build):
    model = build(
        "f = square(a - 1 - 0.1*lagged) + b*b; other = b; lagged = a;",
        parameters=TWO + "\nnumber other\nnumber lagged",
    )
    with pytest.warns(ad.AdmbpyWarning, match="reads `lagged` before writing it"):
        fit = model.fit()
    assert fit.estimate("a") == pytest.approx(1 / 0.9, abs=1e-4)


def test_sections_between_phases_change_data_and_starts_afresh_in_each_fit(build):
    model = build(
        "f = square(a - target) + (active(b) ? square(b*b - 4) : 0);",
        data="number target",
        parameters="init_number a\ninit_number b(2)",
        rest="""
            BETWEEN_PHASES_SECTION
              target += 1;
              if (current_phase() == 2) b = -1;
            REPORT_SECTION
              report << target;
              if (!last_phase()) target *= 10;
        """,
    )
    for _ in range(2):
        fit = model.fit()
        assert (fit.estimate("a"), fit.estimate("b")) == pytest.approx((11, -2))
        assert model.report_text == "11"


def test_a_broken_report_does_not_lose_the_fit(build):
    model = build(
        "f = square(a - 2) + b*b;", parameters=TWO, rest="REPORT_SECTION\n  report << 1;\n  oops();"
    )
    with pytest.warns(ad.AdmbpyWarning, match="line 11: the function `oops`"):
        assert model.fit().estimate("a") == pytest.approx(2)
    assert model.report_text == "1"


def test_a_bad_start_names_the_variables_that_are_not_finite(build):
    with pytest.raises(ad.ModelError, match="not finite: `biomass`"):
        build("biomass = log(a - 1); f = biomass + b;", parameters=TWO + "\nnumber biomass").fit()


def test_a_gradient_cut_by_value_is_warned_of(build):
    with pytest.warns(ad.AdmbpyWarning, match=r"value\(\)"):
        build("f = square(a - 2) + square(b - 1)*(1 + 1e-9*value(a));", parameters=TWO).fit()


def test_a_fit_can_be_saved_and_sampled(build, tmp_path):
    fit = build("f = 0.5*square(a - 2) + 0.5*square(b/3);", parameters=TWO).fit()
    fit.save(tmp_path / "fit.admbpy")
    assert ad.load(tmp_path / "fit.admbpy").se("b") == pytest.approx(3)
    draws = fit.sample(draws=1000, chains=2, seed=1)
    # About five Monte Carlo standard errors.
    assert draws.values("a").mean() == pytest.approx(2, abs=0.15)
    assert draws.values("b").std() == pytest.approx(3, abs=0.4)


def weighted_groups(build, weights):
    return build(
        "for (int i=1;i<=3;i++) group(i, a, u(i));",
        data=f"init_vector y(1,3)\ninit_vector w(1,{len(weights.split())})",
        parameters="init_number a\nrandom_effects_vector u(1,3)\n!! set_multinomial_weights(w);",
        dat=f"1 2 6\n{weights}",
        rest="""
        SEPARABLE_FUNCTION void group(int i, const dvariable& a, const dvariable& u)
          f += w(i) * (0.5*u*u + 0.5*square(y(i) - a - u) + log(2*M_PI));
        """,
    )


def test_a_weighted_group_counts_as_that_many_groups(build):
    fit = weighted_groups(build, "5 1 2").fit(hessian="none")
    y = np.repeat([1, 2, 6], [5, 1, 2])
    assert fit.estimate("a") == pytest.approx(y.mean())
    assert fit.nll == pytest.approx(np.sum((y - y.mean()) ** 2 / 4 + np.log(4 * np.pi) / 2))


@pytest.mark.parametrize(
    ("weights", "message"), [("5 1 2 1", "4 weights.*3 calls"), ("5 0 2", "must be positive")]
)
def test_weights_that_do_not_fit_the_groups_are_refused(build, weights, message):
    with pytest.raises(ad.AdmbpyError, match=message):
        weighted_groups(build, weights).fit()
