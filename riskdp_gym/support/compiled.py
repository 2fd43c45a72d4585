"""How kernels are compiled and cached."""

import functools
import hashlib
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from riskdp_gym.errors import RiskDPWarning

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGES = ("riskdp_gym.", "planners.")

# Without Numba's runtime there is no reference counting, whose atomic operations on shared arrays
# would make the threads wait for each other.
_LEAN = {"error_model": "numpy", "_nrt": False}
_INNER = _LEAN | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # these compile slowly


INTERPRETED = bool(numba.config.DISABLE_JIT)
"""With NUMBA_DISABLE_JIT=1 every kernel is plain Python, which a debugger can step through."""


def kernel(function: Function) -> Function:
    """Compile and cache a function that Python calls, and that allocates nothing."""
    return _entry(function, no_cfunc_wrapper=True, **_LEAN)


def allocating_kernel(function: Function) -> Function:
    return _entry(function)


def subkernel(function: Function) -> Function:
    """A function that only kernels may call. Python can run `in_python` of it."""
    return cast(Function, numba.njit(**_INNER)(function))


def inlined(function: Function) -> Function:
    """A subkernel in a hot loop, where passing tuples of arrays would cost more than its work."""
    return cast(Function, numba.njit(forceinline=True, **_INNER)(function))


def source_inlined(function: Function) -> Function:
    """A large subkernel with one caller, pasted into it before either is compiled.

    Numba optimises a function together with all that it calls, so each level of calls would
    compile everything below it once more.
    """
    return cast(Function, numba.njit(inline="always", **_LEAN)(function))


def compiled_as(native: Any) -> Callable[[Function], Function]:
    """Kernels call the intrinsic `native`. The decorated function stands in when interpreted."""
    return lambda function: function if INTERPRETED else native


def in_python(function: Function) -> Function:
    return cast(Function, getattr(function, "py_func", function))


def specialised(function: Function, *arguments: Any) -> Function:
    """A kernel for the types of `arguments`, which spares each call the search for it."""
    if INTERPRETED:
        return function
    return cast(Function, cast(Any, function).compile(tuple(map(numba.typeof, arguments))))


def _entry(function: Function, **options: Any) -> Function:
    if INTERPRETED:  # compiled code divides by zero without a word, and kernels rely on that
        return np.errstate(all="ignore")(function)
    decorator = functools.partial(numba.njit, nogil=True, **options)
    return cast(Function, compile_cached(decorator, function))


def compile_cached(decorator: Callable[..., Any], function: Any, module: str = "") -> Any:
    """Apply a Numba decorator, caching under a digest of the source that `module` depends on.

    Numba alone notices edits to a kernel's own file only, and would go on running the old code
    of whatever it calls. Where the folder is read-only, it falls back to the user's cache.
    """
    module = module or function.__module__
    configured = numba.config.CACHE_DIR
    root = Path(configured) if configured else _source(module).parent / "__pycache__"
    numba.config.CACHE_DIR = str(root / f"kernels-{_digest(module)}")
    try:
        return decorator(cache=True)(function)
    except RuntimeError as error:
        if "no locator" not in str(error):
            raise
        _warn_of_no_cache()
        return decorator(cache=False)(function)
    finally:
        numba.config.CACHE_DIR = configured


@functools.cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "no folder can hold the compiled kernels, so every run compiles them again; "
        "set NUMBA_CACHE_DIR to a writable folder",
        RiskDPWarning,
        stacklevel=1,
    )


def _source(module: str) -> Path:
    return Path(str(sys.modules[module].__file__))


@functools.cache
def _digest(module: str) -> str:
    homes = {getattr(value, "__module__", None) for value in vars(sys.modules[module]).values()}
    imported = sorted(h for h in homes - {module} if isinstance(h, str) and h.startswith(_PACKAGES))
    text = _source(module).read_bytes() + "".join(map(_digest, imported)).encode()
    return hashlib.sha256(text).hexdigest()[:12]
