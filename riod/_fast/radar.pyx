"""The radar's front end: from a scan's points to what every back end is given."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, floor, isfinite, sqrt
from libcpp.algorithm cimport nth_element, sort
from libc.string cimport memcpy, memmove, memset

from riod.estimates import Innovations


cdef object summarise(Tally* tally):
    return Innovations(tally.used, tally.rejected, tally.nis / max(tally.rows, 1))


include "radar/models.pxi"
include "radar/noise.pxi"
include "radar/cloud.pxi"
include "radar/compression.pxi"
include "radar/doppler.pxi"
include "radar/trails.pxi"
include "radar/excitation.pxi"
include "radar/backend.pxi"
include "radar/drift.pxi"
include "radar/standstill.pxi"
include "radar/tracks.pxi"
include "radar/admission.pxi"
include "radar/matching.pxi"
include "radar/surfaces.pxi"
