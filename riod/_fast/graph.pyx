"""The factor-graph back end, and the solver of a whole flight."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, atan2, fabs, sqrt
from libc.string cimport memcpy, memset
from libcpp.unordered_map cimport unordered_map
from libcpp.vector cimport vector

from .core cimport *
from .radar cimport *

include "graph/variables.pxi"
include "graph/factors.pxi"
include "graph/problem.pxi"
include "graph/window.pxi"
include "graph/backend.pxi"
include "graph/flight.pxi"
