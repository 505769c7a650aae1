"""How the kernels are compiled and cached."""

import gc
import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import resources
from typing import ParamSpec, TypeVar

import llvmlite.binding
import numba
from numba.core import event, types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.dispatcher import Dispatcher

from mcq_gym.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Kernels allocate nothing, so they go without Numba's runtime and its reference counts.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_CONSTANTS_FROM = (
    "numeric.py",
    "model/layout.py",
    "model/skill_rows/columns.py",
    "model/tabulated.py",
)


class _CalledOnly(JITCodeLibrary):
    """The code of a kernel that only other kernels call.

    Numba would optimise it and make machine code of it, and again within each caller up the chain,
    which is nearly half of the time to compile. Only the entry point's copy is ever run.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()  # what callers link to
        for own, linked in zip(
            self._final_module.functions, self._shared_module.functions, strict=True
        ):
            if not own.is_declaration:
                own.linkage = "available_externally"  # so no machine code is made
            if not linked.is_declaration and linked.linkage == llvmlite.binding.Linkage.external:
                linked.linkage = "linkonce_odr"


class _KernelCompiler(Compiler):
    def compile_extra(self, function: Callable[..., object]) -> object:
        self.state.library = _CalledOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_KERNEL_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _KernelCompiler}


def inlined(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A kernel that is always merged into its callers."""
    return numba.njit(forceinline=True, **_KERNEL_OPTIONS)(function)


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A kernel off the hot path, which stays a call. Left unsaid, `forceinline` is inherited."""
    return numba.njit(forceinline=False, **_KERNEL_OPTIONS)(function)


def pasted(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A large kernel that is merged before typing, to save compiling it on its own as well."""
    return numba.njit(inline="always", **_KERNEL_OPTIONS)(function)


def _processor() -> str:
    features = ""
    with suppress(RuntimeError):  # some platforms do not tell
        features = llvmlite.binding.get_host_cpu_features().flatten()
    chosen = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return f"{llvmlite.binding.get_host_cpu_name()} {features} {chosen}"


def _build_key() -> str:
    """All that compiled code depends on, for its files' names.

    Numba watches only a function's own file, and lets the machines that share a home folder
    number their files in one series, where a race hands one processor's code to another.
    """
    package = resources.files("mcq_gym")  # which may be inside a zip
    own = sorted(f"engine/{file.name}" for file in (package / "engine").iterdir())
    sources = [package / name for name in (*own, *_CONSTANTS_FROM) if name.endswith(".py")]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    digest.update(f"{numba.__version__} {numba.config.BOUNDSCHECK} {_processor()}".encode())
    return digest.hexdigest()[:12]


_BUILD_KEY = _build_key()


class _OptionalCache(FunctionCache):
    """A damaged file or a full disk costs a compilation, and never the run."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        # The key covers the sources' content, so their dates need not spoil the cache.
        self._cache_file._source_stamp = _BUILD_KEY

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A kernel that Python calls. It releases the GIL, and is cached wherever that is possible."""
    function.__qualname__ += f"_{_BUILD_KEY}"
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError, ValueError):  # Numba finds no folder that it can write
        compiled._cache = _OptionalCache(function)
    return compiled


class _CompilingNotice(event.Listener):
    """Speaks when Numba really compiles, which it does not when the cache has the code."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not _CompilingNotice.said:
            _CompilingNotice.said = True
            print("mcq-gym: compiling the engine; later runs start at once...", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


def address_of(function: Dispatcher) -> int:
    """Where the code of a loaded entry point begins, in this process."""
    (compiled,) = function.overloads.values()
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def load(function: Dispatcher, *signature: types.Type) -> None:
    """Load an entry point from the cache, or compile it and say so."""
    if not isinstance(function, Dispatcher):
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the engine is built from machine operations that have "
            "no Python form. Unset it. To debug the engine, set NUMBA_BOUNDSCHECK=1."
        )
    if not function.overloads:  # it has one signature, which is slow to look up
        with event.install_listener("numba:compile", _CompilingNotice()):
            collecting = gc.isenabled()
            gc.disable()  # compiling makes millions of objects, and little garbage
            try:
                function.compile(signature)
            finally:
                if collecting:
                    gc.enable()
