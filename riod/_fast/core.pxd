cimport cython

include "core/algebra.pxd"
include "core/buffers.pxd"
include "core/state.pxd"
include "core/imu.pxd"
include "core/propagation.pxd"
