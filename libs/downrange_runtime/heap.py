"""Returning freed memory to the system."""

import ctypes
import sys


def give_back_memory() -> None:
    """Call it when heavy work has ended. The allocators would keep their peak for the next."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(0)
