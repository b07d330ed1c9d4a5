"""A process forked after XLA has started lacks XLA's threads, and would wait for them for ever. It gets an error."""

import os
from typing import NoReturn

import jax

from admbpy.core.errors import AdmbpyError
from admbpy.graph import jax_internals

inherited = False
"""Whether this process was forked from one in which XLA had started."""


def refuse() -> NoReturn:
    raise AdmbpyError(
        "This process was forked from one that had already used JAX, which cannot work after a fork. Start "
        'workers with `multiprocessing.get_context("spawn")`, or use `fit.bootstrap` and the other sweeps, which '
        "use every core by themselves."
    )


def _before_compiling(event: str, value: float, **details: str | int) -> None:
    if event.endswith("backend_compile_duration"):
        refuse()


def _after_fork() -> None:
    global inherited
    if not inherited and jax_internals.backend_has_started():
        inherited = True
        # A model's own `jax.numpy` calls on data compile too. JAX reports the start of every compilation here.
        jax.monitoring.register_scalar_listener(_before_compiling)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
