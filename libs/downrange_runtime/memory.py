"""Allocator settings for a process that makes and drops large arrays all day."""

import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_memory() -> None:
    """Call it once the modules are loaded, and before there are threads."""
    # Rows are thousands of short-lived lists without cycles. By default every 700 start a GC run.
    gc.freeze()
    gc.set_threshold(200_000)
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        # glibc would map each array anew, fault in every page of it, and keep a heap per thread.
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 64 * 2**20)
        mallopt(_M_ARENA_MAX, 1)


def give_back_memory() -> None:
    """Call it after heavy work. The allocators would otherwise keep their peak memory."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(0)
