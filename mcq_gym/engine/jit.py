"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they go without Numba's runtime and its reference counts.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def inlined(function: F) -> F:
    """A kernel that is always merged into its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: F) -> F:
    """A kernel off the hot path, which stays a call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def _version() -> str:
    """Numba's cache watches only a function's own file. This covers all that it is built from."""
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parent / "model" / "tabulated.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    digest.update(repr(numba.config.BOUNDSCHECK).encode())
    return digest.hexdigest()[:12]


_VERSION = _version()


def entry_point(function: Callable[..., Any]) -> Any:
    """A kernel that Python calls. It releases the GIL, and is cached wherever that is possible."""
    function.__qualname__ += f"_{_VERSION}"
    try:
        return numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(nogil=True, **_OPTIONS)(function)
