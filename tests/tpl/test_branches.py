"""A tape recorded at one point must give, at any other, what the template gives there, or say that it
cannot.
"""

import math
import random

import numpy as np
import pytest

PARAMETERS = "init_number a\ninit_number b\nvector w(1,3)"
POINTS = [(a, b) for a in (-2.3, -0.4, 0.6, 1.7, 3.2) for b in (-1.1, 0.3, 2.6)]


def replay(problem, stage, point):
    """The objective on the tape, and whether a guard fails."""
    found = problem.outputs(stage, np.array(point), np.zeros(0))
    return found.components[0], found.faulty


def held_at(model, origin):
    """The number of POINTS where a tape from `origin` holds. Wherever it claims to, it must be right."""
    problem, session = model.problem, model.problem.session
    stage = problem.stage(1, True, np.array(origin), np.zeros(0))
    assert not replay(problem, stage, origin)[1]
    held = 0
    for point in POINTS:
        value, failed = replay(problem, stage, point)
        if not failed:
            with session.on_trial():
                assert value == pytest.approx(
                    session.evaluate(list(point)), rel=1e-11, abs=1e-11, nan_ok=True
                )
            held += 1
    return held


FUNCTIONS = """
FUNCTION dvariable clamp(const dvariable& x)
  if (x < 0) return 0;
  if (x > 2) { w(1) += 1; return 2; }
  w(2) += x;
  return x*x;
FUNCTION dvar_vector either(const dvariable& x)
  dvar_vector t(1,3);
  t = x;
  if (x > 1) { t(2) = 5; return t; }
  t *= 2;
  return t;
"""
SELECTED = {
    "penalty": "if (a > b) f += square(a - b);",
    "chain": "if (a < 0) f = b; else if (a < 1) f = a*b; else if (b >= 2) f = 7; else f = exp(a);",
    "undefined arm": "if (a > 0) f = log(a) + sqrt(a); else f = sqrt(-a);",
    "arrays": "w = a; if (b > 0) { w(1,2) *= b; w(3) = 1; } f = norm2(w);",
    "logic": "if (a > 0 && b > 0 || !(a > -1)) f = 1; if ((a > 1) | (b > 1)) f += 2;",
    "choice": "f = (a > b ? a : 2*b) + (value(a) < 0 ? 1 : 2)/2;",
    "running maximum": "w(1) = a; w(2) = b; w(3) = 1; dvariable top = w(1); "
    "for (int i=2; i<=3; i++) if (top < w(i)) top = w(i); f = top + max(w) + min(w);",
    "counter": "int n = 0; if (a > 0) n++; if (b > 0) n += 2; f = n/2 + n%2*0.1;",
    "returns": "w = 0; f = clamp(a) + 10*clamp(b); f += w(1) + 0.1*w(2);",
    "returned arrays": "f = norm2(either(a));",
    "early return": "f = a; if (b > 1) return; f += b;",
    "break": "int i; for (i=1; i<=5; i++) { if (a + b < i - 2) break; f += i*a; } f += 100*i;",
    "continue": "for (int i=1; i<=3; i++) { if (a < i) continue; if (b > i) break; f += i*b; }",
    "break in a switch": "switch (current_phase()) { case 1: if (a > 0) break; f = b; default: f += 1; }",
    "printing": 'if (a > 1) cout << "large " << a << endl; f = a;',
    "library": (
        "dvariable pen = 0; "
        "f = posfun(a, 0.5, pen) + fabs(b) + sfabs(a) + pow(fabs(a), b) + int(value(a)); f += pen;"
    ),
}


@pytest.mark.parametrize("code", SELECTED.values(), ids=SELECTED)
def test_a_branch_on_parameters_is_recorded_whole(build, code):
    model = build(code, parameters=PARAMETERS, rest=FUNCTIONS)
    assert [held_at(model, origin) for origin in (POINTS[0], POINTS[-1])] == [len(POINTS)] * 2


GUARDED = {
    "index": "w.fill_seqadd(1, 2); f = b*w(1 + (a > 0) + (a > 1));",
    "loop length": "dvariable x = 8*a; while (x > 0) { x -= 1; f += b; }",
    "endless loop with a break": "dvariable x = 8*a; while (1) { if (x < 0) break; x -= 1; f += b; }",
    "string": 'adstring s = "x"; if (a > 0) s = "xyz"; f = length(s)*b;',
    "shift": "dvar_vector v(1,2); if (a > 0) v.shift(5); f = v.indexmin()*b;",
    "sort": "w(1) = a; w(2) = b; w(3) = 1; f = sort(w)(2);",
}


@pytest.mark.parametrize("code", GUARDED.values(), ids=GUARDED)
def test_what_cannot_be_selected_leaves_a_guard(build, code):
    model = build(code, parameters=PARAMETERS)
    assert 0 < held_at(model, POINTS[0]) < len(POINTS)
    assert held_at(model, POINTS[-1]) > 0


def test_a_converging_loop_holds_nearby(build):
    code = "dvariable x = 1; while (fabs(x*x - 3 - a) > 1e-9) x = (x + (3 + a)/x)/2; f = x*b;"
    assert held_at(build(code, parameters=PARAMETERS), POINTS[7]) == len(POINTS)


@pytest.mark.parametrize("fault", ["f = w(9);", "f = unheard_of(a);", "goto end;"])
def test_an_error_on_a_path_not_taken_is_only_a_guard(build, fault):
    model = build(f"f = b; if (a > 3) {{ {fault} }}", parameters=PARAMETERS)
    assert held_at(model, POINTS[0]) == len(POINTS) - 3


def test_the_objective_is_nan_where_the_template_would_exit(build):
    problem = build("f = b; if (a > 3) ad_exit(1);", parameters=PARAMETERS).problem
    stage = problem.stage(1, True, np.zeros(2), np.zeros(0))
    assert replay(problem, stage, (1.0, 2.0)) == (2.0, False)
    assert math.isnan(replay(problem, stage, (4.0, 2.0))[0])


def random_statement(rng, depth, in_loop):
    def number():
        return rng.choice(["a", "b", "x", "f", "n", "w(1)", "w(2)", "0.5", "clamp(x)"])

    def test():
        plain = f"{number()} {rng.choice(['<', '>', '<=', '>='])} {number()} + {rng.uniform(-1, 1):.3f}"
        return f"{plain} {rng.choice(['&&', '||'])} {test()}" if rng.random() < 0.2 else plain

    def block(in_loop):
        return (
            "{" + " ".join(random_statement(rng, depth - 1, in_loop) for _ in range(rng.randint(1, 3))) + "}"
        )

    kind = rng.random() if depth else 0
    if kind < 0.35:
        target, sign = rng.choice(["x", "f", "w(1)", "w"]), rng.choice(["=", "+=", "-="])
        return f"{target} {sign} 0.7*{number()} + sin({number()});"
    if kind < 0.55:
        return (
            f"if ({test()}) {rng.choice(['return', 'n++', *(['break', 'continue'] * 2 if in_loop else [])])};"
        )
    if kind < 0.8:
        return f"if ({test()}) {block(in_loop)} else {block(in_loop)}"
    extra = f" && {test()}" if rng.random() < 0.3 else ""
    return f"for (int i=0; i<3{extra}; i++) {block(True)}"


def test_random_control_flow(build):
    rng, held = random.Random(7), 0
    for _ in range(60):
        body = " ".join(random_statement(rng, 3, False) for _ in range(4))
        rest = f"{FUNCTIONS}FUNCTION void tangle(dvariable& x, int& n)\n  {body}"
        code = "w = 0; dvariable x = a - b; int n = 0; tangle(x, n); f += x + n + sum(w);"
        held += held_at(build(code, parameters=PARAMETERS, rest=rest), rng.choice(POINTS))
    assert held > 0.9 * 60 * len(POINTS)


def test_many_early_returns_make_a_tape_of_linear_size(build):
    code = "for (int i=1; i<=300; i++) { if (a > i) return; v(i) = i*b; } f = sum(v);"
    session = build(code, parameters="init_number a\ninit_number b\nvector v(1,300)").problem.session
    with session.on_trial(), session.recording([0.0, 1.0]) as recording:
        recording.tape.flush()
        assert len(recording.tape.native) < 20 * 300


def test_mc_phase_is_true_only_in_the_stage_for_sampling(build):
    problem = build("f = a; if (mc_phase()) f += b;", parameters=PARAMETERS).problem
    point = np.zeros(2), np.zeros(0)
    stage = problem.reporting(problem.stage(1, True, *point), *point)
    for each, expected in ((problem.sampling(stage, *point), 3.0), (stage, 1.0)):
        assert replay(problem, each, (1.0, 2.0)) == (expected, False)
