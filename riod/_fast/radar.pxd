cimport cython
from libc.math cimport sqrt
from libc.string cimport memset

from .core cimport *

include "radar/models.pxd"
include "radar/tally.pxd"
include "radar/noise.pxd"
include "radar/cloud.pxd"
include "radar/doppler.pxd"
include "radar/trails.pxd"
include "radar/excitation.pxd"
include "radar/backend.pxd"
include "radar/tracks.pxd"
