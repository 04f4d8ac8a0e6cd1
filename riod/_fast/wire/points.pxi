# A scan's points, on their way in from the radar and out to the telemetry.
#
# Uses arrays.pxi: cell, norm, open_array

from cpython.buffer cimport PyBuffer_Release
from libc.math cimport NAN, fabs, rint
from libc.stdint cimport int16_t, uint8_t
from libc.string cimport memcpy

cdef double FARTHEST_M = 1e7  # in centimetres, it fits 32 bits


def turn_points(bytes payload not None, bytes side_info, points):
    cdef Py_buffer view
    cdef const char* source = payload
    cdef const char* side = NULL
    cdef float ti[4]
    cdef int16_t snr
    cdef Py_ssize_t count = len(points), row
    if side_info is not None:
        side = side_info
    if len(payload) != 16 * count or (side and len(side_info) != 4 * count):
        return False
    open_array(points, &view, b"f", 5)
    for row in range(count):
        memcpy(ti, source + 16 * row, 16)
        if side:
            memcpy(&snr, side + 4 * row, 2)
        (<float*>cell(&view, row, 0))[0], (<float*>cell(&view, row, 1))[0] = ti[1], -ti[0]
        (<float*>cell(&view, row, 2))[0], (<float*>cell(&view, row, 3))[0] = ti[2], ti[3]
        (<float*>cell(&view, row, 4))[0] = snr / 10.0 if side else NAN
    PyBuffer_Release(&view)
    return True


def impossible_rows(points, double max_range_m, double max_doppler_mps):
    cdef Py_buffer view
    cdef double p[4]
    cdef Py_ssize_t row
    cdef int i
    cdef list rows = []
    open_array(points, &view, b"f", 5)
    try:
        for row in range(view.shape[0]):
            for i in range(4):
                p[i] = (<float*>cell(&view, row, i))[0]
            if not (norm(p, 3) <= max_range_m and fabs(p[3]) <= max_doppler_mps):
                rows.append(row)
    finally:
        PyBuffer_Release(&view)
    return rows


def thin_places(places_m, Py_ssize_t limit, bytes labels=None):
    cdef Py_buffer view
    cdef double p[3]
    cdef Py_ssize_t count = len(places_m), step, row
    cdef int i
    cdef list places = [], kept = []
    if labels is not None and len(labels) != count:
        raise ValueError("each place needs one label")
    limit = min(limit, count)
    open_array(places_m, &view, b"d", 3)
    try:
        for step in range(limit):
            row = step * count // limit
            for i in range(3):
                p[i] = (<double*>cell(&view, row, i))[0]
            if norm(p, 3) < FARTHEST_M:
                places.append((<int>rint(100 * p[0]), <int>rint(100 * p[1]), <int>rint(100 * p[2])))
                if labels is not None:
                    kept.append((<const uint8_t*>labels)[row])
    finally:
        PyBuffer_Release(&view)
    return places, kept
