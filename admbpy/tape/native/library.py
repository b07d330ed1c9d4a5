"""Each module's kernels as machine code: read from the user's cache, or else compiled and put there."""

import ctypes
import functools
import hashlib
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

from admbpy.core import cache
from admbpy.tape.native.language import ELEMENTS, Definition, Record, address_of, c_type, signature

Function = TypeVar("Function", bound=Callable[..., Any])

_lock = threading.RLock()
_loaded: dict[str, str] = {}
"""The modules whose code is in memory, each with a digest of all that the code depends on."""

if hasattr(os, "register_at_fork"):
    # A child that is forked while another thread compiles would find the lock held for ever.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def kernel(function: Function) -> Function:
    """Make this a kernel that Python and other kernels can call."""
    return cast(Function, _Kernel(function, inline=False))


def inline(function: Function) -> Function:
    """Make this a part of other kernels, which is copied into each. Python cannot call it."""
    return cast(Function, Definition(function, inline=True))


def has_wide_registers() -> bool:
    """Whether one of the processor's registers holds all the lanes."""
    return "+avx512f" in _processor()[2].split(",")


class _Kernel(Definition):
    def __call__(self, *arguments: Any) -> Any:
        native, kinds = self._entry
        return native(
            *[
                address_of(value, kind)
                if kind in ELEMENTS
                else value.address
                if isinstance(kind, type)
                else value
                for value, kind in zip(arguments, kinds, strict=True)
            ]
        )

    @functools.cached_property
    def _entry(self) -> tuple[Any, list[Any]]:
        kinds, result = signature(self.function)
        with _lock:
            _load(self.function.__module__)
            address = _engine().get_function_address(self.symbol)
        return ctypes.CFUNCTYPE(result and c_type(result), *map(c_type, kinds))(address), kinds


def _load(name: str) -> str:
    """Put a module's code in memory, after that of the modules that it draws on. Returns its digest."""
    if name in _loaded:
        return _loaded[name]
    module = sys.modules[name]
    members = {key: value for key, value in vars(module).items() if not key.startswith("__")}
    others = sorted({_origin(value) for value in members.values()} - {name, None})  # type: ignore[type-var]
    constants = [(key, value) for key, value in members.items() if isinstance(value, int | float | tuple)]
    kernels = [each for each in members.values() if isinstance(each, _Kernel) and _origin(each) == name]
    symbols = [each.symbol for each in kernels]
    described = repr((name, _toolchain(), [_load(str(other)) for other in others], constants, symbols))
    digest = hashlib.sha256(described.encode() + Path(str(module.__file__)).read_bytes()).hexdigest()
    if kernels:
        import llvmlite.binding as llvm

        code = cache.read(digest, "kernels")
        if code is None:
            code = _compile(kernels)
            cache.write(digest, "kernels", code)
        _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
        _engine().finalize_object()
    _loaded[name] = digest
    return digest


def _origin(value: object) -> str | None:
    """The module of kernels that something comes from, if any."""
    if isinstance(value, Definition):
        return value.function.__module__
    if isinstance(value, type) and issubclass(value, Record):
        return value.__module__
    if isinstance(value, ModuleType) and any(isinstance(each, Definition) for each in vars(value).values()):
        return value.__name__
    return None


def _compile(kernels: list[_Kernel]) -> bytes:
    import llvmlite.binding as llvm

    from admbpy.tape.native.translate import translate

    _announce()
    machine = _machine()
    module = llvm.parse_assembly(translate(kernels))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization, options.loop_interleaving = True, False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


@functools.cache
def _announce() -> None:
    if cache.folder() is not None:
        print("admbpy is compiling kernels for this processor, which it does once for each.", file=sys.stderr)


@functools.cache
def _processor() -> tuple[str, str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system, and then goes by the processor's name.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    import llvmlite.binding as llvm

    triple, cpu, features = _processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


@functools.cache
def _engine() -> Any:
    import llvmlite.binding as llvm

    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


@functools.cache
def _toolchain() -> str:
    """The translator, LLVM and the processor: clusters share home folders between machines."""
    import llvmlite

    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return repr((hashlib.sha256(sources).hexdigest(), llvmlite.__version__, _processor()))
