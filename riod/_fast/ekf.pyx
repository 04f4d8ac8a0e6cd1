"""The multi-state error-state EKF."""

import numpy as np

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memmove, memset

from .core cimport *
from .radar cimport *

include "ekf/covariance.pxi"
include "ekf/window.pxi"
include "ekf/trails.pxi"
include "ekf/filter.pxi"
