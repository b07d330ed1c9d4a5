"""Sections, declarations, starting values, files and the command line."""

import numpy as np
import pytest

import admbpy as ad

NONE = np.zeros(0)


def test_data_fill_in_order_with_ragged_rows_and_a_second_file(printed):
    data = """
        init_adstring control
        init_ivector count(1,2);
        init_matrix rows(1,2,0,count)   // a comment
        !! int extra = sum(count);
        !! ad_comm::change_datafile_name(control);
        !! if (extra > 100) {
        init_number never
        !! }
        init_3darray cube(1,2,1,count,1,1)
        number last
        LOCAL_CALCS
          *(ad_comm::global_datafile) >> last;
        END_CALCS
    """
    files = {"more.ctl": "# cube\n1 2 3\n4.5 and prose"}
    shown = printed(
        'cout << rows << "|" << cube(2) << "|" << last;',
        data=data,
        dat="more.ctl 1 2\n5 6\n7 8 9",
        files=files,
    )
    assert shown == " 5 6\n 7 8 9| 2\n 3|4.5"


def test_crlf_tabs_latin_1_and_an_unclosed_local_calcs(tmp_path):
    text = (
        "DATA_SECTION\r\n\tnumber y // caf\xe9\r\n LOC_CALCS\r\n"
        "\ty = /* two\r\nlines */ 3;\r\n PARAMETER_SECTION\r\n"
    )
    text += "\tinit_number a\r\n\tobjective_function_value f\r\nPROCEDURE_SECTION\r\n\tf = square(a - y);"
    (tmp_path / "m.tpl").write_bytes(text.encode("latin-1"))
    assert ad.load_tpl(tmp_path / "m.tpl").evaluate(np.ones(1), NONE) == 4


def test_the_parameter_section_may_hide_a_name_of_the_data(printed):
    data = "vector v(1,2)\nnumber kept\n!! v = 4; kept = sum(v);"
    assert printed("cout << v << kept;", data=data, parameters="init_number a\nvector v(1,3)") == " 0 0 08"


COLLECTIONS = """
    init_bounded_number_vector q(1,2,lower,9,phases)
    init_bounded_vector_vector s(1,2,1,sizes,-1,3,phases)
    init_matrix m(0,1,1990,1991,0)
    init_vector nothing(1,0,7)
"""
COLLECTION_DATA = "init_vector lower(1,2)\ninit_ivector phases(1,2)\ninit_ivector sizes(1,2)"


def test_members_of_a_collection_have_their_own_bounds_and_phases(build):
    model = build(
        "cout << active(q(1)) << active(s(2));",
        data=COLLECTION_DATA,
        parameters=COLLECTIONS,
        dat="1 5  2 -1  1 2",
    )
    assert [(d.label, d.rows, d.lower, d.phase) for d in model.declarations] == [
        ("q[1]", None, 1, 2),
        ("q[2]", None, 5, -1),
        ("s[1]", (1,), -1, 2),
        ("s[2]", (2,), -1, -1),
        ("m", (2, 2), -np.inf, 1),
        ("nothing", (0,), -np.inf, -1),
    ]
    parameters = model.problem.parameters
    assert parameters.start.tolist() == [5, 7, 1, 1, 1, 0, 0, 0, 0]
    assert [parameters.name(i) for i in (1, 4, 8)] == ["q[2]", "s[2, 2]", "m[1, 1991]"]
    assert model.problem.last_phase == 2
    model.evaluate(parameters.start, NONE)
    assert model.screen.getvalue() == "10"


STARTS = {
    "parameters": "init_number a\ninit_bounded_number b(0,10)\ninit_number c",
    "data": "init_number given",
    "dat": "4",
    "rest": "INITIALIZATION_SECTION\n  b given\n  a -2.5\nPRELIMINARY_CALCS_SECTION\n  c = a + 1;",
}


def test_starting_values_follow_admbs_order_of_priority(build):
    assert build(**STARTS).problem.parameters.start.tolist() == [-2.5, 4, -1.5]
    assert build(**STARTS, files={"model.pin": "1 2 3"}).problem.parameters.start.tolist() == [1, 2, 2]
    assert build(**STARTS, files={"o.pin": "5 6 7"}, start="o.pin").problem.parameters.start.tolist() == [
        5,
        6,
        6,
    ]
    assert build(**STARTS, start=[7, 8, 9]).problem.parameters.start.tolist() == [7, 8, 8]


def test_a_start_outside_the_bounds_moves_as_in_admb_and_says_so(build):
    with pytest.warns(ad.AdmbpyWarning, match="midpoint"):
        assert build(**{**STARTS, "dat": "10"}).problem.parameters.start[1] == 5
    with pytest.warns(ad.AdmbpyWarning, match="`b` starts at 12"):
        assert build(**STARTS, start=[0, 12, 0]).problem.parameters.start[1] == 9.999


def test_a_dev_vector_is_centred_only_while_active(build):
    parts = {"parameters": "init_bounded_dev_vector d(1,2,-9,9)\ninit_bounded_dev_vector e(1,2,-9,9,-1)"}
    model = build("f = 0;", **parts)
    model.evaluate(np.array([1.0, 3, 1, 3]), NONE)
    assert model.values[0].tolist() == [-1, 1, 1, 3]


def test_lenient_data_does_what_admb_does_and_warns(build, printed):
    parts = {"data": "init_int n\ninit_vector y(1,n)", "dat": "3.7 5"}
    with pytest.raises(ad.DataError, match="line 1: `n` must be a whole number.*lenient"):
        build(**parts)
    with pytest.warns(ad.AdmbpyWarning) as caught:
        assert printed("cout << y;", **parts, lenient_data=True) == " 5 0 0"
    assert "loses its fractions" in str(caught[0].message)
    assert "last 2 of the 3 values of `y`" in str(caught[1].message)


def test_a_template_reads_its_own_flags(build):
    data = """
        int peel
        !! int count, on = option_match(ad_comm::argc, ad_comm::argv, "-retro", count);
        !! if (on > -1 && argv[on+1][0] != '-') peel = atoi(argv[on+1]);
        !! cout << adprogram_name << peel << count << option_match(argc, argv, "-sim");
    """
    model = build(data=data, arguments=["-nox", "-retro", "4", "-other"])
    assert model.screen.getvalue() == "model41-1"
    assert model.flags_read == {"-retro", "-sim"}


def test_local_includes_with_guards(printed):
    files = {
        "tools.h": (
            '#ifndef TOOLS\n#define TOOLS\n#include "tools.h"\ndouble half(double x) { return x/2; }\n#endif'
        ),
        "part.cpp": "cout << half(3);",
    }
    assert printed('#include "part.cpp"', rest='GLOBALS_SECTION\n  #include "tools.h"', files=files) == "1.5"


def test_a_stream_can_be_read_to_its_end(printed):
    code = (
        'ifstream in("list.txt"); double x, total = 0; '
        'while (in >> x) total += x; ifstream no("none"); cout << total << !no;'
    )
    assert printed(code, files={"list.txt": "1 2 4"}) == "71"
    with pytest.raises(ad.DataError, match="list.txt ends before `y`"):
        printed('ifstream in("list.txt"); double x, y; in >> x >> y;', files={"list.txt": "1"})


def test_mceval_report_and_final_sections_write_their_files(build, tmp_path):
    model = build(
        "twice = 2*a; if (mceval_phase()) draws << a << endl; if (sd_phase()) late = a + 1;",
        data='!!CLASS ofstream draws("draws.txt")',
        parameters="init_number a\nsdreport_number twice\nsdreport_vector late(3,4)",
        rest="""
            REPORT_SECTION
              report << twice << " " << objective_function_value::pobjfun->gmax << initial_params::nvarcalc();
            FINAL_SECTION
              ofstream out("draws.txt", ios::app);
              out << late << " " << twice.sd << " " << late.sd(4);
            RUNTIME_SECTION
              convergence_criteria .1, 1.e-5
              maximum_function_evaluations 10 200;
        """,
        output=tmp_path / "out",
    )
    for draw in (1.0, 2.0):
        model.evaluate(np.array([draw]), NONE, "mceval")
    model.evaluate(np.array([5.0]), NONE, "sd")
    assert model.report(np.array([-0.25])) == "10 0.251"
    model.final(np.array([0.1, 0.2, 0.3]))
    assert (tmp_path / "out" / "draws.txt").read_text() == "1\n2\n 6 6 0.1 0.3"
    assert (model.convergence_criteria, model.maximum_function_evaluations) == ([0.1, 1e-5], [10, 200])


def test_romberg_integration_of_a_member_function(build):
    rest = "FUNCTION dvariable curve(const dvariable& z)\n  return exp(a*z);"
    model = build(
        "ad_begin_funnel(); funnel_dvariable area = adromb(&model_parameters::curve, 0., 1., 6); f = area;",
        rest=rest,
    )
    assert model.evaluate(np.array([2.0]), NONE) == pytest.approx(np.expm1(2) / 2, rel=1e-12)


def test_a_normal_prior_adds_its_density(build):
    rest = """
        NORMAL_PRIOR_FUNCTION void get_S(const dvariable& rho)
          dvar_matrix S0(1,2,1,2);
          S0 = rho; S0(1,1) = 2; S0(2,2) = 1;
          S = S0;
        FUNCTION void evaluate_S(void)
          get_S(a);
    """
    model = build(
        "f = 1;", parameters="init_number a\nrandom_effects_vector u(1,2)\nnormal_prior S(u);", rest=rest
    )
    u, covariance = np.array([1.0, -2.0]), np.array([[2, 0.5], [0.5, 1]])
    expected = 1 + 0.5 * np.linalg.slogdet(covariance)[1] + 0.5 * u @ np.linalg.solve(covariance, u)
    assert model.evaluate(np.array([0.5]), u) == pytest.approx(expected)
