"""Random numbers. A seed gives ADMB's draws: its generator is the Mersenne Twister, and each method is the same."""

import bisect
import functools
import itertools
import math
import random
from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl.arrays import Array, to_index
from admbpy.admb.tpl.faults import Fault, warn_here
from admbpy.admb.tpl.library.registry import array, constants, fill, function, method
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.taped import pinned, scalars
from admbpy.admb.tpl.types import LONG, REAL, WHOLE, Type

# Ahrens and Dieter (1982), "Generating gamma variates by a modified rejection technique". ADMB's sixth
# coefficient of q has lost its minus sign.
_Q = (2.424e-4, 2.4511e-4, -7.388e-5, 1.44121e-3, 8.01191e-3, 2.083148e-2, 4.166669e-2, 0.0)
_A = (0.1233795, -0.1367177, 0.1423657, -0.1662921, 0.2000062, -0.250003, 0.3333333, 0.0)


@functools.lru_cache(maxsize=256)
def _first_state(seed: int) -> tuple[int, ...]:
    """Python's own seeding is another, though its generator is the same."""
    words = [seed, *(seed := (1812433253 * (seed ^ seed >> 30) + k) & 0xFFFFFFFF for k in range(1, 624))]
    return (*words, 624)


class Generator:
    def __init__(self, seed: int) -> None:
        self.seed(seed)

    def seed(self, seed: int) -> None:
        self.load((3, _first_state(seed % 2**32), None))
        self.uniform()  # ADMB discards the first draw.

    def save(self) -> Any:
        return self._twister.getstate()

    def load(self, state: Any) -> None:
        self._twister = random.Random.__new__(random.Random)
        self._twister.setstate(state)

    def copy_from(self, other: "Generator") -> None:
        self.load(other.save())

    def __copy__(self) -> "Generator":
        twin = Generator.__new__(Generator)
        twin.copy_from(self)
        return twin

    def uniform(self) -> float:
        return (self._twister.getrandbits(32) + 0.5) / 2**32

    def normal(self) -> float:
        """Box and Muller's method."""
        return math.sqrt(-2 * math.log(self.uniform())) * math.cos(2 * math.pi * self.uniform())

    def polar_normal(self) -> float:
        while True:
            x, y = 2 * self.uniform() - 1, 2 * self.uniform() - 1
            if 0 < (radius := x * x + y * y) < 1:
                return x * math.sqrt(-2 * math.log(radius) / radius)

    def exponential(self) -> float:
        return -math.log(self.uniform())

    def cauchy(self) -> float:
        return math.sqrt(2) * math.tan(math.pi * (self.uniform() - 0.5))

    def logistic(self) -> float:
        p = self.uniform()
        return math.log(p / (1 - p))

    def bernoulli(self, p: float) -> float:
        return float(self.uniform() <= p)

    def poisson(self, mean: float) -> float:
        """By a product of uniforms for a small mean, and otherwise by rejection from a Cauchy distribution."""
        _require(0 <= mean < 1e15, "the mean of a Poisson draw")
        if mean < 12:
            count, product = 0.0, self.uniform()
            while product > math.exp(-mean):
                count, product = count + 1, product * self.uniform()
            return count
        while True:
            slope = math.tan(math.pi * self.uniform())
            if (count := math.floor(math.sqrt(2 * mean) * slope + mean)) >= 0:
                log_ratio = (count - mean) * math.log(mean) - math.lgamma(count + 1) + math.lgamma(mean + 1)
                if self.uniform() <= 0.9 * (1 + slope * slope) * math.exp(log_ratio):
                    return float(count)

    def negative_binomial(self, mean: float, tau: float) -> float:
        _require(tau > 1, "the ratio of variance to mean of a negative binomial draw")
        return self.poisson(self.gamma(mean / (tau - 1)) * (tau - 1))

    def gamma(self, shape: float) -> float:
        _require(0 < shape < math.inf, "the shape of a gamma draw")
        return self._small_gamma(shape) if shape < 1 else self._large_gamma(shape)

    def _small_gamma(self, shape: float) -> float:
        """Ahrens and Dieter (1974), algorithm GS."""
        top = 1 + 0.3678794 * shape
        while True:
            p = top * self.uniform()
            x = math.exp(math.log(p) / shape) if p < 1 else -math.log((top - p) / shape)
            if self.exponential() >= (x if p < 1 else (1 - shape) * math.log(x)):
                return x

    def _large_gamma(self, shape: float) -> float:
        """Ahrens and Dieter (1982), algorithm GD."""
        s = math.sqrt(shape - 0.5)

        def log_quotient(t: float) -> float:
            v, base = t / (2 * s), scalars.polynomial(_Q, 1 / shape)
            if abs(v) <= 0.25:
                return base + 0.5 * t * t * scalars.polynomial(_A, v)
            return base - s * t + 0.25 * t * t + 2 * s * s * math.log(1 + v)

        t = self.polar_normal()
        if t >= 0:
            return (s + t / 2) ** 2
        u = self.uniform()
        if (5.656854 - 12 * s) * u <= t**3 or (s + t / 2 > 0 and math.log(1 - u) <= log_quotient(t)):
            return (s + t / 2) ** 2
        if shape <= 3.686:
            centre, spread, height = 0.463 + s + 0.178 * s * s, 1.235, 0.195 / s - 0.079 + 0.16 * s
        elif shape <= 13.022:
            centre, spread, height = 1.654 + 0.0076 * s * s, 1.68 / s + 0.275, 0.062 / s + 0.024
        else:
            centre, spread, height = 1.77, 0.75, 0.1515 / s
        while True:
            e, u = self.exponential(), 2 * self.uniform() - 1
            t = centre + math.copysign(spread * e, u)
            q = log_quotient(t) if t >= -0.7187449 else 0.0
            if q > 0 and height * abs(u) <= scalars.expm1(q) * scalars.exp(e - t * t / 2):
                return (s + t / 2) ** 2


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise Fault(f"{what} is out of range.")


def _drawing(machine: Machine, generator: Any, type: Type | None = None) -> Generator:
    """An integer stands for a new generator with that seed."""
    machine.paths.insist()
    if isinstance(generator, Generator):
        return generator
    if type == LONG:
        warn_here("for a seed that is a `long`, ADMB has an older generator. These draws are not ADMB's.")
    return Generator(to_index(generator))


def _register(name: str, draw: Callable[..., float]) -> None:
    """The generator comes after the distribution's own arguments."""

    @function(name, REAL, needs="machine types")
    def one(machine: Machine, types: list[Type], *given: Any) -> float:
        return draw(_drawing(machine, given[-1], types[-1]), *map(pinned, given[:-1]))

    @method("array", f"fill_{name}", needs="machine types")
    def many(machine: Machine, types: list[Type], target: Array, *given: Any) -> None:
        generator, arguments = _drawing(machine, given[-1], types[-1]), list(map(pinned, given[:-1]))
        fill(machine, target, [draw(generator, *arguments) for _ in target.flat()])


for _name, _draw in {
    "randu": Generator.uniform,
    "randn": Generator.normal,
    "randcau": Generator.cauchy,
    "randlogistic": Generator.logistic,
    "randbi": Generator.bernoulli,
    "randpoisson": Generator.poisson,
    "randnegbinomial": Generator.negative_binomial,
    "sgamma": Generator.gamma,
    "gasdev": Generator.polar_normal,
    "expdev": Generator.exponential,
}.items():
    _register(_name, _draw)  # type: ignore[arg-type]

function(["a generator"])(lambda seed: Generator(to_index(seed)))
method("generator", "better_rand", REAL, needs="machine")(
    lambda machine, own: _drawing(machine, own).uniform()
)
method("generator", "reinitialize", needs="machine")(
    lambda m, own, seed: _drawing(m, own).seed(to_index(seed))
)


@method("array", "fill_multinomial", needs="machine types")
def _fill_multinomial(
    machine: Machine, types: list[Type], target: Array, generator: Any, weights: Any
) -> None:
    uniform = _drawing(machine, generator, types[1]).uniform
    edges = list(itertools.accumulate(map(pinned, array(weights, 1).items())))
    fill(
        machine,
        target,
        [weights.lo + bisect.bisect_left(edges, uniform() * edges[-1]) for _ in target.flat()],
    )


constants(WHOLE, RAND_MAX=2**31 - 1)


@function("srand", needs="machine")
def _srand(machine: Machine, seed: Any) -> None:
    """The GNU C library's generator, in which each word is the sum of the 3rd and the 31st before it."""
    machine.paths.insist()
    words = [int(pinned(seed)) % 2**32 or 1]
    for k in range(1, 344):
        words.append(
            16807 * words[-1] % (2**31 - 1) if k < 31 else (words[-31] + words[-3] * (k > 33)) % 2**32
        )
    machine.static("rand")[0] = tuple(words[-31:])


@function("rand", WHOLE, needs="machine")
def _rand(machine: Machine) -> int:
    machine.paths.insist()
    box = machine.static("rand")
    if box[0] is None:
        _srand(machine, 1)
    box[0] = (*box[0][1:], (box[0][0] + box[0][-3]) % 2**32)
    return int(box[0][-1] >> 1)
