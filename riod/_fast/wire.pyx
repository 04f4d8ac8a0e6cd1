"""The live loop's work for each byte, sample and pose.

The loop sleeps between samples and wakes to cold caches, so its cost is the amount of code that it
touches. These parts are one module, without memoryviews or NumPy, so that they compile quickly.

They share this module's namespace. So each has its own imports, and lists at its top what it takes
from the files before it. tests/test_wire_files.py checks those lists.
"""

include "wire/arrays.pxi"
include "wire/framing.pxi"
include "wire/clock.pxi"
include "wire/imu.pxi"
include "wire/poses.pxi"
include "wire/points.pxi"
include "wire/records.pxi"
include "wire/ports.pxi"
