"""The live loop's work for each byte, sample and pose.

The loop sleeps between samples and wakes to cold caches, so its cost is the amount of code that it
touches. These parts are one module, without memoryviews or NumPy, so that they compile quickly.
"""

from cpython.buffer cimport (
    PyBUF_FORMAT, PyBUF_STRIDES, PyBuffer_Release, PyBuffer_ToContiguous, PyObject_GetBuffer
)
from libc.limits cimport LLONG_MAX
from libc.math cimport (
    INFINITY, M_PI, NAN, ceil, cos, fabs, fmax, fmin, isfinite, remainder, rint, sin, sqrt
)
from libc.stdint cimport int16_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memmove, memset

from riod.rotations import rpy_from_quat
from riod.samples import ImuSample, ImuSwitch

include "wire/arrays.pxi"
include "wire/framing.pxi"
include "wire/clock.pxi"
include "wire/imu.pxi"
include "wire/poses.pxi"
include "wire/points.pxi"
include "wire/records.pxi"
include "wire/ports.pxi"
