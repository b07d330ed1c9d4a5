"""`Backend`, the only way from the search and inference down to a model's arithmetic.

Everything here is NumPy. `x` holds the n free values of the parameters, on their natural scale, and `u` the q
random effects. G is the joint objective's Hessian in the effects that are integrated out.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from admbpy.core.integration import Integration
from admbpy.core.verdict import Finding

Engine = Literal["auto", "tape", "xla"]


@dataclass(frozen=True, eq=False)
class Request:
    """What a `Problem` needs to know to make the back end for one of its stages."""

    integrated: np.ndarray
    """Which random effects are integrated out. The others are held where `u` has them."""
    integration: Integration | None = None
    """None for the Laplace approximation."""
    hessian: Literal["auto", "exact", "differences", "none"] = "auto"
    engine: Engine = "auto"
    varying: tuple[str, ...] = ()
    """The data that `Backend.with_data` will replace."""
    limited: bool = False
    """Whether the search will be `Backend.descend_limited`, so that nothing else may allocate n x n either."""
    final: bool = True
    """False for an early phase, which only gives the next its start and will not be asked for sensitivities."""


class Point(NamedTuple):
    """The objective at one `x`."""

    x: np.ndarray
    value: float
    """NaN where the model is undefined, or the random effects have no mode."""
    gradient: np.ndarray
    u: np.ndarray
    """The mode of the random effects."""

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class Ending(IntEnum):
    """How a descent ended."""

    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    EXHAUSTED = 3
    NOT_FINITE = 4


class Course(NamedTuple):
    """Where a descent may go, and when it ends. The arrays have one item for each parameter."""

    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray
    log: np.ndarray
    """Which parameters are searched as their logarithm. That and the natural scale of the rest is the search scale."""
    first_step: np.ndarray
    """The longest first step, on the search scale. The limit doubles with each step that goes well."""
    tolerance: float
    """On g' inv(H) g, twice the decrease that the next step promises, relative to the objective's size."""
    ceiling: float
    """The most that this tolerance can be in absolute terms."""
    budget: int
    """Of evaluations."""
    steepest: np.ndarray | float = np.inf
    """A slope on the search scale that shows a fall without limit, and ends the descent."""


class Descent(NamedTuple):
    point: Point
    """Its gradient is zero for parameters that are not free."""
    ending: Ending
    evaluations: int
    spread: np.ndarray
    """The quasi-Newton guess at each parameter's standard error, on the search scale; zero if there is none."""


class Outputs(NamedTuple):
    """What a model computes besides its objective, in the order that its `Stage` names them."""

    components: np.ndarray
    """The named terms, which sum to the joint objective."""
    reports: np.ndarray
    """Every reported element, flat."""
    flags: np.ndarray
    """For each of the stage's doubts and then its cautions, whether it holds."""
    faulty: bool
    """Whether the model was not evaluated as written, as when an index is out of range."""


class Sensitivities(NamedTuple):
    """What the delta method needs. The rows are the q random effects and then the reported elements."""

    gradients: np.ndarray
    """In x, through the mode of the random effects too: (rows, n). A row that is not finite spoils no other."""
    variances: np.ndarray
    """J inv(G) J' for each row's gradient J in u: what remains when the parameters are known."""
    findings: list[Finding]


class Constraint(NamedTuple):
    """The objective f becomes `share * f + multiplier * c + weight * c**2 / 2`, with `c = (value - target) / scale`.

    The value is the reported element `report` at the mode of the effects or, if that is None, `weights @ x`.
    """

    weights: np.ndarray
    report: int | None
    share: float
    multiplier: float
    weight: float
    target: float
    scale: float


class Mode(NamedTuple):
    """Where a search for the mode of the random effects ended."""

    found: bool
    u: np.ndarray
    gradient: np.ndarray
    mean: np.ndarray
    """Of the effects given x, to first order in their skewness. These three have all q effects."""
    rows: np.ndarray
    cols: np.ndarray
    entries: np.ndarray
    """Of G's lower triangle at `rows` and `cols`, which count all q effects. The pattern is the same at any x."""


class Backend(ABC):
    """The objective of one stage as a function of `x`, with the random effects integrated out or held.

    It does not change, and threads may share it. `evaluate` and the descents take any guess for `u`; the other
    methods take the mode.
    """

    engine: ClassVar[Literal["tape", "xla"]]
    exact_hessian: bool
    """Whether `hessian_rows` is to be used. If not, the search takes differences of exact gradients."""

    @property
    @abstractmethod
    def structure(self) -> str | None:
        """The number of random effects and the form of G, in words; None if there are none."""

    @property
    @abstractmethod
    def findings(self) -> list[Finding]:
        """What any fit on this back end must say, such as that a large G is dense."""

    def prepare(self, x: np.ndarray, u: np.ndarray) -> None:  # noqa: B027
        """Begin in the background whatever a whole fit from here will need."""

    @abstractmethod
    def evaluate(self, points: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each row of `points`, (k, n): the values, the gradients, and the last mode that was found."""

    @abstractmethod
    def descend(self, x: np.ndarray, u: np.ndarray, inverse: np.ndarray, course: Course) -> Descent:
        """Bounded BFGS from `x`, given a guess at the inverse Hessian on the search scale."""

    def descend_each(
        self,
        data: Mapping[str, np.ndarray],
        x: np.ndarray,
        u: np.ndarray,
        inverse: np.ndarray,
        course: Course,
    ) -> tuple[np.ndarray, ...]:
        """`with_data`, `descend` and `outputs` for each row of the data, of `x` and of `u`.

        It gives the endings, values, evaluations, x, u, gradients and variances, and then the parts of `Outputs`.
        """
        ends = []
        for row in range(len(x)):
            own = self.with_data({name: values[row, ...] for name, values in data.items()})
            end, ending, evaluations, spread = own.descend(x[row], u[row], inverse, course)
            ends.append(
                (
                    ending,
                    end.value,
                    evaluations,
                    end.x,
                    end.u,
                    end.gradient,
                    spread**2,
                    *own.outputs(end.x, end.u),
                )
            )
        return tuple(map(np.array, zip(*ends, strict=True)))

    @abstractmethod
    def descend_limited(
        self, x: np.ndarray, u: np.ndarray, scale: np.ndarray, course: Course, slope: float
    ) -> tuple[Point, float, int]:
        """One run of L-BFGS-B, which stores no n x n matrix, until the projected gradient is below `slope`.

        It works on logs where `course.log` says so and elsewhere on multiples of `scale`. Returns the point, the
        size of that gradient there, and the number of evaluations.
        """

    @abstractmethod
    def hessian_rows(self, x: np.ndarray, u: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The rows of the exact Hessian in x that have these positions: (len(chosen), n)."""

    @abstractmethod
    def outputs(self, x: np.ndarray, u: np.ndarray) -> Outputs:
        """The components, reports and flags."""

    @abstractmethod
    def sensitivities(self, x: np.ndarray, u: np.ndarray) -> Sensitivities:
        """Of the random effects and reports, by the Laplace approximation whatever the integration."""

    @abstractmethod
    def conditional_covariance(self, x: np.ndarray, u: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """J inv(G) J' among these rows, numbered as in `Sensitivities`. A negative row gives zeros."""

    @abstractmethod
    def means(self, x: np.ndarray, u: np.ndarray, rows: slice, tilt: np.ndarray | None = None) -> np.ndarray:
        """The means of these rows over the random effects, by the epsilon method.

        With a `tilt`, that times the rows is added to the joint objective. The means are then NaN if this would
        make a large G dense.
        """

    @abstractmethod
    def constrained(self, constraint: Constraint) -> "Backend":
        """The augmented Lagrangian of a profile. It serves to evaluate and descend, and has no exact Hessian."""

    @abstractmethod
    def with_data(self, data: Mapping[str, np.ndarray]) -> "Backend":
        """The same with other values, of the same shapes and types, for data named in `Request.varying`."""

    @abstractmethod
    def mode(self, x: np.ndarray, u: np.ndarray) -> Mode:
        """Search for the mode from the guess `u`. Some effects must be integrated out."""

    @abstractmethod
    def joint(self, x: np.ndarray, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The joint objective at any (x, u), and its gradient in x and then in u."""
