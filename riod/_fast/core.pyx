"""The state, the IMU's samples, and the propagation of the one along the other."""

import numpy as np

from riod.samples import GRAVITY_MPS2

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

include "core/state.pxi"
include "core/imu.pxi"
include "core/propagation.pxi"
