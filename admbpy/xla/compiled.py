"""Functions that are compiled once for each model and shape, and then found in memory or on disk."""

import contextlib
import functools
import threading
from collections import Counter
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, Protocol

import jax
import numpy as np

from admbpy.core import progress
from admbpy.core.memo import Memo
from admbpy.graph import equations, jax_internals
from admbpy.xla import cache, forks, kernel, missing_derivatives
from admbpy.xla.options import compiler_options

_COMPILING = "compiling the model, which it does once for each model and size of data"
_WORTH_OPTIMISING = 800
"""Numbers computed for each equation. With fewer, optimising takes longer than it saves in several hundred calls."""

compilations: Counter[str] = Counter()
"""How often each function has been compiled by this process."""

_programs: Memo[Future[jax.stages.Compiled]] = Memo(256)


class Keyed(Protocol):
    """Whatever a compiled function takes for granted. Equal keys must mean equal programs, in any process."""

    @property
    def key(self) -> str: ...


class compiled:
    """Decorates `function(static, *arrays)`, where `static` has a `key` and the rest are pytrees of arrays.

    A call returns NumPy arrays. Unlike `jax.jit` with JAX's own cache, a program that is on disk costs no
    tracing, which for derivatives takes as long as compiling does.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = f"{function.__module__}.{function.__qualname__}"
        self._latest: tuple[str, Any] | None = None
        functools.update_wrapper(self, function)

    def __call__(self, static: Keyed, *arguments: Any) -> Any:
        results = self._run(static, arguments)
        return results.unpack() if isinstance(results, kernel.Packed) else jax.tree.map(np.asarray, results)

    def prepare(self, static: Keyed, *arguments: Any) -> None:
        """Start compiling for a later call with arguments of these shapes, on another core."""
        jax_internals.use_64_bits()
        key = self._key(static, arguments)
        _programs.get(key, lambda: self._start(key, static, arguments, True))

    def _run(self, static: Keyed, arguments: tuple[Any, ...]) -> Any:
        jax_internals.use_64_bits()
        key, latest = static.key, self._latest
        if latest is not None and latest[0] == key and not forks.inherited:
            try:
                return latest[1](*arguments)
            except TypeError:  # It refuses other shapes, and checks them faster than we can.
                pass
        found = self._key(static, arguments)
        try:
            future = _programs.get(found, lambda: self._start(found, static, arguments, False))
            with contextlib.nullcontext() if future.done() else progress.doing(_COMPILING):
                program = future.result()
        except Exception:
            _programs.forget(found)  # A failure on another core, such as a lack of memory, need not last.
            raise
        if forks.inherited and not isinstance(program.out_info, kernel.Packed):
            forks.refuse()  # Only a program of one kernel runs without XLA's threads.
        self._latest = key, program
        return program(*arguments)

    def _options(self, program: Any) -> dict[str, Any]:
        return compiler_options()

    def _key(self, static: Keyed, arguments: tuple[Any, ...]) -> tuple[object, ...]:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple([(v.shape, v.dtype) if hasattr(v, "shape") else type(v) for v in leaves])
        return self.name, static.key, structure, shapes

    def _start(
        self, key: Hashable, static: Keyed, arguments: tuple[Any, ...], background: bool
    ) -> Future[Any]:
        if forks.inherited:
            forks.refuse()
        future: Future[Any] = Future()
        if (stored := cache.read(repr(key))) is not None:
            future.set_result(stored)
            return future
        with progress.doing(_COMPILING), missing_derivatives.explained():
            function = jax.jit(functools.partial(self.function, static))
            traced = function.trace(*arguments)
            options = self._options(traced.jaxpr)
            if kernel.is_small(traced):
                traced = jax.jit(kernel.as_one_kernel(function, traced.out_info)).trace(*arguments)
            lowered = traced.lower()
        compilations[self.name] += 1

        def build() -> jax.stages.Compiled:
            with progress.doing(_COMPILING):
                program = lowered.compile(options)
            cache.write(repr(key), program)
            return program

        def build_aside() -> None:
            try:
                future.set_result(build())
            except BaseException as error:
                future.set_exception(error)

        if background:
            threading.Thread(target=build_aside).start()
        else:
            future.set_result(build())
        return future


class compiled_for_few_calls(compiled):
    """For what a fit calls once or twice. If that is little work, optimising it would only lengthen the wait."""

    def _options(self, program: Any) -> dict[str, Any]:
        count = sum(1 for _ in jax_internals.walk(program.eqns))
        return compiler_options(equations.work(program.eqns) >= _WORTH_OPTIMISING * count)
