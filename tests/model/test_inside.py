"""Looking inside a model, and equations, integrals and splines in one, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, optimize, special

import admbpy as ad
from admbpy.graph.interpreter import interpret

Y = np.array([1.2, 0.3, 2.9, 3.1, 0.8, 4.4])


class Groups(ad.Model):
    y, u = ad.Data("group"), ad.RandomEffect(0.0, "group")
    mean, sd = ad.Parameter(0.0), ad.Parameter(1.0, lower=0, phase=2)

    def procedure(self):
        self.process("u", ad.Normal(self.mean, self.sd))
        self.observe("y", ad.Normal(self.u, 0.5))
        self.report("size", jnp.exp(self.u), "group", lower=0)


def test_inspect_shows_numbers_inside_a_scan_and_where_the_objective_is_nan(capsys):
    class Falling(ad.Model):
        catch, B0 = ad.Data("year"), ad.Parameter(10.0)

        def procedure(self):
            def step(biomass, catch):
                print(float(biomass))
                return biomass - catch, biomass - catch

            self.report("B", B := jax.lax.scan(step, self.B0, self.catch)[1], "year")
            self.add_nll("logs", jnp.log(B))
            self.add_nll("last", self.last_phase * 2.0)

    found = Falling(catch=[3.0, 4.0, 2.0]).inspect({"B0": 8.0})
    assert capsys.readouterr().out.split() == ["8.0", "5.0", "1.0"]
    assert np.isnan(found.nll) and found.components["last"] == 2 and found.reports["B"].tolist() == [5, 1, -1]
    assert "logs (first at [2])" in repr(found)
    with pytest.raises(ad.ModelError, match="`b0`, which is not a parameter"):
        Falling(catch=[3.0]).inspect({"b0": 1.0})


@pytest.mark.usefixtures("each_engine")
def test_the_objective_is_the_marginal_likelihood_and_serves_scipy():
    f = Groups(y=Y).objective()
    variance, errors = 1.5**2 + 0.25, Y - 1
    assert f.names == ["mean", "sd"] and f.start.tolist() == [0, 1]
    assert f.value([1, 1.5]) == pytest.approx(
        3 * np.log(2 * np.pi * variance) + errors @ errors / variance / 2
    )
    assert f.gradient([1, 1.5])[0] == pytest.approx(-errors.sum() / variance)
    assert f.hessian([1, 1.5])[0, 0] == pytest.approx(6 / variance, rel=1e-6)
    assert f.value([1, -1]) == np.inf
    found = optimize.minimize(f.value, f.start, jac=f.gradient, hess=f.hessian, method="trust-exact")
    assert_allclose(found.x, [Y.mean(), np.sqrt(Y.var() - 0.25)], rtol=1e-5)
    assert Groups(y=Y).objective(fixed={"sd": 2.0}).names == ["mean"]


def test_a_model_may_still_use_the_new_names_for_its_own():
    class Own(ad.Model):
        inspect, objective = ad.Data(), ad.Parameter(0.0)

        def procedure(self):
            self.add_nll("square", (self.objective - self.inspect) ** 2)

    assert Own(inspect=3.0).fit().estimate("objective") == pytest.approx(3)


@pytest.mark.usefixtures("each_engine")
def test_the_joint_precision_and_the_errors_of_bias_corrected_values():
    fit = Groups(y=Y).fit(fixed={"sd": 1.0})
    matrix, names = fit.joint_precision()
    assert names[:2] == ["mean", "u[0]"] and matrix.nnz == 7 + 12
    assert_allclose(
        matrix.toarray(),
        np.block([[np.full((1, 1), 6), -np.ones((1, 6))], [-np.ones((6, 1)), 5 * np.eye(6)]]),
        atol=1e-6,
    )

    # Given the mean, u is normal with variance v. These are the epsilon method's series for a lognormal's moments.
    size, v = fit.estimate("size"), 0.2
    mean, spread = size * (1 + v / 2), size**2 * (v + v**2 * 3 / 2)
    table = fit.summary("size", bias_correct=True)
    assert_allclose(table.estimate, mean, rtol=1e-7)
    assert_allclose(table.se**2, spread + (v * mean * fit.se("mean")) ** 2, rtol=1e-4)
    assert_allclose(fit.interval("size", bias_correct=True), [table.lower, table.upper])
    assert fit.se("mean", bias_correct=True) == fit.se("mean")


def laplace(f, shift, u=0.0, h=0.02):
    for _ in range(6):
        values = [v * v / 2 + f(shift + 0.2 * v) for v in u + h * np.arange(-2, 3)]
        slope, bend = (
            np.dot(values, [1, -8, 0, 8, -1]) / (12 * h),
            np.dot(values, [-1, 16, -30, 16, -1]) / (12 * h * h),
        )
        u -= slope / bend
    return values[2] + np.log(bend) / 2


def leslie(a):
    return [[0.0, 2 * a, 3.0], [0.5, 0.0, 0.0], [0.0, a * a / 4, 0.0]]


def coupled(xp, a, x):
    return xp.array([x[0] * x[1] - a, xp.exp(x[0]) - 3 * a * x[1]])


KNOTS, POINTS = np.array([0.0, 1, 2.5, 4]), np.array([0.3, 1.0, 3.9])
INSIDE = {
    "ode": (
        lambda a: ad.solve_ode(
            lambda t, y: jnp.array([a * y[0] * (1 - y[0]), t]), [0.1, 0], [0, 1, 3], steps=40
        )[-1].sum(),
        lambda a: 1 / (1 + 9 * np.exp(-3 * a)) + 4.5,
    ),
    "integral": (
        lambda a: (
            ad.integrate(lambda x: x**a * jnp.exp(-x), 0, np.inf) + ad.integrate(lambda x: x**-0.5, 0, a)
        ),
        lambda a: special.gamma(a + 1) + 2 * np.sqrt(a),
    ),
    "spline": (
        lambda a: ad.spline(KNOTS * a**0.1, jnp.sin(a * KNOTS), POINTS * a**0.05).sum(),
        lambda a: interpolate.CubicSpline(KNOTS * a**0.1, np.sin(a * KNOTS), bc_type="natural")(
            POINTS * a**0.05
        ).sum(),
    ),
    "equations": (
        lambda a: ad.solve_equations(lambda x: coupled(jnp, a, x), [1.0, 1.0]).sum(),
        lambda a: optimize.root(lambda x: coupled(np, a, x), [1.0, 1.0], tol=1e-14).x.sum(),
    ),
    "growth": (lambda a: ad.growth_rate(leslie(a)), lambda a: np.abs(np.linalg.eigvals(leslie(a))).max()),
    "correlation": (
        lambda a: ad.correlation_matrix([a, 0.5, -a])[2, 1],
        lambda a: (0.5 * a - a) / np.sqrt((1 + a * a) * (1.25 + a * a)),
    ),
}


def using(function):
    class Model(ad.Model):
        a, u = ad.Parameter(1.3), ad.RandomEffect(0.0)

        def procedure(self):
            self.process("u", ad.Normal(0, 1))
            self.add_nll("inside", function(self.a + 0.2 * self.u))

    return Model()


@pytest.mark.parametrize("engine", ["tape", "xla"])
@pytest.mark.parametrize("name", INSIDE)
def test_three_derivatives(name, engine):
    ours, theirs = INSIDE[name]
    objective = using(ours).objective(engine=engine)
    assert objective.value([1.3]) == pytest.approx(laplace(theirs, 1.3), abs=1e-8)
    assert objective.gradient([1.3])[0] == pytest.approx(
        (laplace(theirs, 1.301) - laplace(theirs, 1.299)) / 0.002, abs=1e-5
    )


def test_ends_of_splines_and_integrals_and_equations_without_a_root():
    def each(_):
        return [
            *ad.spline(KNOTS, np.cos(KNOTS), [-2.0, 6.0]),
            *ad.integrate(lambda x: 1 / (1 + x * x) ** 2, [-np.inf, 2, 1], [0.5, -np.inf, 1]),
            ad.growth_rate([[0, 0, 16.0], [0.5, 0, 0], [0, 1.0, 0]]),
            ad.solve_equations(lambda x: x * x + 1, [1.0])[0],
            ad.growth_rate([[1.0, -1.0], [1.0, 1.0]]),
        ]

    curve = interpolate.CubicSpline(KNOTS, np.cos(KNOTS), bc_type="natural")
    areas = [
        integrate.quad(lambda x: 1 / (1 + x * x) ** 2, *ends)[0] for ends in ((-np.inf, 0.5), (2, -np.inf))
    ]
    lines = [curve(0) - 2 * curve(0, 1), curve(4) + 2 * curve(4, 1)]
    assert_allclose(interpret(each, 0.0), [*lines, *areas, 0, 2, np.nan, np.nan], rtol=1e-8)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a: ad.solve_ode(lambda t, y: -a * y, 1.0, [0, 2], steps=1)[-1], "more `steps`"),
        (lambda a: ad.integrate(lambda x: jnp.exp(-(((x - a) / 0.05) ** 2)), 0, 40), "more `nodes`"),
    ],
)
def test_too_few_steps_or_nodes_are_not_passed_over(function, message):
    class Model(ad.Model):
        a = ad.Parameter(1.3)

        def procedure(self):
            self.add_nll("square", (self.a - 2) ** 2)
            self.report("value", function(self.a))

    with pytest.warns(ad.AdmbpyWarning, match=message):
        assert not Model().fit().converged


def doubled(a):
    return jax.lax.while_loop(lambda x: x < 5, lambda x: 2 * x, a)


def dominant(a):
    return jnp.linalg.eig(jnp.array(leslie(a)))[1].real.sum()


def incomplete(a):
    return jax.scipy.special.gammainc(a, 2.0)


def share(a):
    return jax.scipy.special.betainc(a, 2.0, 0.3)


def by_scipy(a):
    return jax.pure_callback(special.j0, jax.ShapeDtypeStruct((), float), a)


@pytest.mark.parametrize(
    ("function", "line", "advice"),
    [
        (doubled, "while_loop", "ad.find_root"),
        (dominant, "linalg.eig", "ad.growth_rate"),
        (incomplete, "gammainc", "ad.Gamma"),
        (share, "betainc", "ad.Beta"),
        (by_scipy, "pure_callback", "ad.spline"),
    ],
)
def test_a_function_that_jax_cannot_differentiate_gives_the_line_and_an_alternative(function, line, advice):
    with pytest.raises(ad.ModelError, match=rf"test_inside.py, line \d+, in `return .*{line}.*{advice}"):
        using(function).fit()


@jax.custom_jvp
def opaque_cube(x):
    """Only its rule knows its derivative."""
    return jax.lax.stop_gradient(x) ** 3


opaque_cube.defjvp(lambda x, dx: (opaque_cube(x[0]), 3 * opaque_cube(x[0]) / x[0] * dx[0]))


@pytest.mark.parametrize("engine", ["tape", "xla"])
@pytest.mark.parametrize("effects", [False, True], ids=["fixed", "with effects"])
def test_a_derivative_rule_holds_to_the_third_order_inside_a_scan(engine, effects):
    def fit_with(cube, root):
        class Recursion(ad.Model):
            y, a = ad.Data("year"), ad.Parameter(1.5)
            if effects:
                u = ad.RandomEffect(0.0, "year")

            def procedure(self):
                def step(last, u):
                    return (root(cube(self.a + 0.1 * last + 0.1 * u)),) * 2

                _, mean = jax.lax.scan(step, self.a, self.u if effects else np.zeros(len(Y)))
                self.observe("y", ad.Normal(mean, 1.0))
                if effects:
                    self.process("u", ad.Normal(0.0, 1.0))

        return Recursion(y=Y).fit(engine=engine)

    by_rules = fit_with(opaque_cube, lambda x: ad.find_root(lambda y: y * y - x, 0.0, 100.0))
    plain = fit_with(lambda x: x**3, jnp.sqrt)
    assert by_rules.converged and by_rules.nll == pytest.approx(plain.nll, abs=1e-9)
    assert_allclose(by_rules.summary("a"), plain.summary("a"), rtol=1e-5)
