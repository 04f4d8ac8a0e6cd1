import platform
import subprocess
import sys

import pytest

SCRIPT = """
import ctypes, sys
from riod.daemon.heap import keep_large_blocks_off_the_heap
if sys.argv[1] == "set":
    keep_large_blocks_off_the_heap()
libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_void_p
libc.free(ctypes.c_void_p(libc.malloc(2_000_000)))
block = [libc.malloc(100_000) for _ in range(50)][-1]
heap = next(line for line in open("/proc/self/maps") if "[heap]" in line)
start, end = (int(address, 16) for address in heap.split()[0].split("-"))
print(start <= block < end)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc's heap")
@pytest.mark.parametrize(("threshold", "on_the_heap"), [("set", "False"), ("default", "True")])
def test_a_large_block_stays_off_the_heap_after_a_larger_was_freed(threshold, on_the_heap):
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT, threshold], text=True)
    assert printed.strip() == on_the_heap
