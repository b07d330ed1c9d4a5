"""Running a procedure on real numbers, so that `print` and a debugger show them."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from admbpy.core.starts import starting_point
from admbpy.graph import jax_internals
from admbpy.model.bound import bound_of, execute
from admbpy.model.model_problem import ModelProblem
from admbpy.model.run import LAST_PHASE, PHASE, Run


@dataclass(frozen=True, repr=False)
class Inspection:
    """What `Model.inspect` finds. Any of its numbers may be NaN or infinite.

    Attributes:
        nll: The joint objective, in which random effects are not integrated out.
        components: Its named parts, which sum to it.
        terms: Each statement's part before it is summed, such as one number for each observation.
        reports: Each reported quantity: a float or an array.
        doubts: The messages of those that hold here.
    """

    nll: float
    components: Mapping[str, float]
    terms: Mapping[str, Any]
    reports: Mapping[str, Any]
    doubts: list[str]

    def __repr__(self) -> str:
        lines = [f"nll {self.nll:.8g}", *(f"  {name} {value:.8g}" for name, value in self.components.items())]
        for title, found in (("Terms", self.terms), ("Reports", self.reports)):
            bad = {name: np.argwhere(~np.isfinite(np.atleast_1d(value))) for name, value in found.items()}
            where = [f"{name} (first at {at[0].tolist()})" for name, at in bad.items() if len(at)]
            lines += [f"{title} that are not finite: {', '.join(where)}"] * bool(where)
        return "\n".join(
            [*lines, *self.doubts, *[f"Reports: {', '.join(self.reports)}"] * bool(self.reports)]
        )


def inspect(problem: ModelProblem, values: Mapping[str, ArrayLike]) -> Inspection:
    """In the last phase, at the starting values except for these."""
    jax_internals.use_64_bits()
    (x, _), (u, _) = starting_point((problem.parameters, problem.random), values, {})
    given = {**problem.data, **problem.parameters.unpack(x), **problem.random.unpack(u)}
    try:
        run = _run(problem, {name: _as_read(value) for name, value in given.items()})
    except jax.errors.JAXTypeError:
        # Python needs the values of some data inside a `vmap`, where only NumPy's arrays keep them.
        run = _run(
            problem,
            {
                name: problem.data[name] if np.ndim(value) and name in problem.data else _as_read(value)
                for name, value in given.items()
            },
        )
    components = {name: float(value) for name, value in run.components.items()}
    terms: dict[str, Any] = {}
    for _, name, each in run.terms:
        terms[name] = _plain(np.append(terms[name], each) if name in terms else each)
    reports = {name: _plain(report.value) for name, report in run.reports.items()}
    doubts = [message for message, holds in (run.flags | run.cautions).items() if holds]
    return Inspection(sum(components.values()), components, terms, reports, doubts)


def _run(problem: ModelProblem, inputs: Mapping[str, Any]) -> Run:
    run = Run(bound_of(problem.model).data, {**inputs, PHASE: problem.last_phase, LAST_PHASE: True}, {})
    # Without `jit`, the steps of a `scan` run one by one in Python too.
    with jax.disable_jit(), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        execute(problem.model, run)
    return run


def _as_read(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in "bif":
        return value
    return value.item() if value.ndim == 0 and value.dtype.kind != "f" else jnp.asarray(value)


def _plain(value: Any) -> Any:
    return np.array(value) if np.ndim(value) else float(value)
