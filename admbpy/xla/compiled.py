"""Functions that are compiled once for each model and shape, and then found in memory or on disk."""

import functools
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, Protocol

import jax
import numpy as np

from admbpy.graph import equations, jax_internals
from admbpy.xla import cache, kernel

_KEPT_IN_MEMORY = 256
_WORTH_OPTIMISING = 800
"""Numbers computed for each equation. With fewer, optimising takes longer than it saves in several hundred calls."""

compilations: Counter[str] = Counter()
"""How often each function has been compiled by this process."""

_programs: OrderedDict[Hashable, Future[jax.stages.Compiled]] = OrderedDict()
_lock = threading.Lock()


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
        self._find(static, arguments, background=True)

    def _run(self, static: Keyed, arguments: tuple[Any, ...]) -> Any:
        jax_internals.use_64_bits()
        key, latest = static.key, self._latest
        if latest is not None and latest[0] == key:
            try:
                return latest[1](*arguments)
            except TypeError:  # It refuses other shapes, and checks them faster than we can.
                pass
        program = self._find(static, arguments, background=False).result()
        self._latest = key, program
        return program(*arguments)

    def _options(self, program: Any) -> dict[str, Any]:
        return jax_internals.compiler_options()

    def _find(self, static: Keyed, arguments: tuple[Any, ...], background: bool) -> Future[Any]:
        jax_internals.use_64_bits()
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple([(v.shape, v.dtype) if hasattr(v, "shape") else type(v) for v in leaves])
        key: Any = (self.name, static.key, structure, shapes)
        with _lock:
            if key in _programs:
                _programs.move_to_end(key)
                return _programs[key]
            future = _programs[key] = Future()
            if len(_programs) > _KEPT_IN_MEMORY:
                _programs.popitem(last=False)

        def fail(error: BaseException) -> None:
            _programs.pop(key, None)
            future.set_exception(error)

        def build(lowered: jax.stages.Lowered, options: dict[str, Any]) -> None:
            try:
                program = lowered.compile(options)
            except BaseException as error:
                return fail(error)
            cache.write(repr(key), program)
            future.set_result(program)

        try:
            stored = cache.read(repr(key))
            if stored is not None:
                future.set_result(stored)
                return future
            function = jax.jit(functools.partial(self.function, static))
            traced = function.trace(*arguments)
            options = self._options(traced.jaxpr)
            if kernel.is_small(traced):
                traced = jax.jit(kernel.as_one_kernel(function, traced.out_info)).trace(*arguments)
            job = traced.lower(), options
        except BaseException as error:
            fail(error)
            raise
        compilations[self.name] += 1
        if background:
            threading.Thread(target=build, args=job).start()
        else:
            build(*job)
        return future


class compiled_for_few_calls(compiled):
    """For what a fit calls once or twice. If that is little work, optimising it would only lengthen the wait."""

    def _options(self, program: Any) -> dict[str, Any]:
        count = sum(1 for _ in jax_internals.walk(program.eqns))
        return jax_internals.compiler_options(equations.work(program.eqns) >= _WORTH_OPTIMISING * count)
