"""Loops over pixels, compiled by Numba."""

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, NullCache

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp"}}
_OPTIONS["no_cfunc_wrapper"] = True  # no kernel is passed to another, and compiling that would take a fifth longer
_CACHE_TROUBLE = (OSError, EOFError, pickle.UnpicklingError)  # a full disk, or a file that one has cut short

listeners: list[Callable[[], None]] = []  # each is called before a kernel is compiled


class _Cache(NullCache):
    """Numba's cache on disk, as far as it works. Numba itself lets a cache's trouble fail the call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._disk: Any = None
        with suppress(RuntimeError, OSError):  # no folder can be written
            self._disk = FunctionCache(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(*_CACHE_TROUBLE):
            if self._disk and (code := self._disk.load_overload(signature, context)):
                return code
        for listener in listeners:
            listener()
        return None

    def save_overload(self, signature: Any, code: Any) -> None:
        try:
            if self._disk:
                self._disk.save_overload(signature, code)
        except _CACHE_TROUBLE:
            with suppress(OSError):  # the index is written first, and might now point at an older release's code
                os.unlink(self._disk._cache_file._index_path)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """One process compiles a kernel while the others wait, and then load its code. Without locks each compiles."""
        with ExitStack() as held:
            with suppress(ImportError, OSError, AttributeError):
                import fcntl

                self._disk._impl.locator.ensure_cache_path()
                fcntl.flock(held.enter_context(open(f"{self._disk._cache_file._index_path}.lock", "a")), fcntl.LOCK_EX)
            yield


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the code beside the source, else in the user's cache, else not at all."""
    compiled: Any = njit(**_OPTIONS)(function)
    compiled._cache = cache = _Cache(function)
    compiled.compile = cache.turn()(compiled.compile)
    return compiled
