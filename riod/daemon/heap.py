"""Keeps the C library's heap from growing over a long flight."""

import ctypes

_M_MMAP_THRESHOLD = -3  # from glibc's malloc.h
_LARGE_BYTES = 32 * 1024


def keep_large_blocks_off_the_heap() -> None:
    """Have glibc map each large block by itself, so that freeing it returns its pages.

    Left alone, glibc raises that limit when the first large block is freed, as at the end of a
    recording's first part. The recorder's index and compressor then move through the heap with each
    part, and leave holes that stay resident. Other C libraries are left as they are.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
