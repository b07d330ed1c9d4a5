"""Random numbers.

Uniform and normal draws are those of ADMB: the Mersenne Twister, and Box and Muller's method.
"""

import bisect
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from admbpy.admb.tpl.arrays import CONVERT
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.library.registry import array, function, method
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.taped import Var


class Generator:
    def __init__(self, seed: int) -> None:
        self.seed(seed)

    def seed(self, seed: int) -> None:
        self._state = np.random.RandomState(seed % 2**32)
        self.uniform()  # ADMB discards the first draw.

    def uniform(self) -> float:
        return (int(self._state.randint(2**32, dtype=np.uint32)) + 0.5) / 2**32

    def normal(self) -> float:
        return math.sqrt(-2 * math.log(self.uniform())) * math.cos(2 * math.pi * self.uniform())


def _drawing(machine: Machine, generator: Any) -> Generator:
    if not isinstance(generator, Generator):
        raise Fault("random numbers need a random_number_generator, and not only a seed.")
    machine.paths.insist()
    return generator


def _fill(machine: Machine, target: Any, draw: Callable[[], float]) -> None:
    for row in array(target).vectors():
        machine.paths.write_many(row.data, row.lo - row.off, [CONVERT[row.kind](draw()) for _ in row.items()])


function("randu", needs="machine")(lambda machine, generator: _drawing(machine, generator).uniform())
function("randn", needs="machine")(lambda machine, generator: _drawing(machine, generator).normal())
method("better_rand")(lambda machine, generator: _drawing(machine, generator).uniform())
method("reinitialize")(lambda machine, generator, seed: _drawing(machine, generator).seed(int(seed)))
method("fill_randu")(lambda machine, v, generator: _fill(machine, v, _drawing(machine, generator).uniform))
method("fill_randn")(lambda machine, v, generator: _fill(machine, v, _drawing(machine, generator).normal))


@method("fill_randbi")
def _fill_randbi(machine: Machine, target: Any, p: Any, generator: Any) -> None:
    uniform = _drawing(machine, generator).uniform
    _fill(machine, target, lambda: (uniform() <= p) * 1.0)


@method("fill_multinomial")
def _fill_multinomial(machine: Machine, target: Any, generator: Any, weights: Any) -> None:
    uniform = _drawing(machine, generator).uniform
    items = [item.tape.pin(item) if isinstance(item, Var) else item for item in array(weights, 1).items()]
    edges = list(itertools.accumulate(items))
    _fill(machine, target, lambda: weights.lo + bisect.bisect_left(edges, uniform() * edges[-1]))
