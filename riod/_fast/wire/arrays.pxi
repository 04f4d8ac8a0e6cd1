# NumPy's arrays through the buffer protocol. Both wire formats and all hosts are little-endian.

from cpython.buffer cimport (
    PyBUF_FORMAT, PyBUF_STRIDES, PyBuffer_Release, PyBuffer_ToContiguous, PyObject_GetBuffer
)
from libc.math cimport sqrt


cdef int open_array(array, Py_buffer* view, char kind, Py_ssize_t columns) except -1:
    """Open a table of this struct format and width. The caller must release the view."""
    PyObject_GetBuffer(array, view, PyBUF_STRIDES | PyBUF_FORMAT)
    if view.format[0] != kind or view.ndim != 2 or view.shape[1] != columns:
        PyBuffer_Release(view)
        raise TypeError("an array has the wrong type or shape")
    return 0


cdef inline char* cell(Py_buffer* view, Py_ssize_t row, int column) noexcept:
    return <char*>view.buf + row * view.strides[0] + column * view.strides[1]


cdef int copy_array(array, void* out, Py_ssize_t size) except -1:
    """All of an array as doubles, which must fill this many bytes."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES | PyBUF_FORMAT)
    cdef bint doubles = view.format[0] == b"d", fits = view.len == size
    if doubles and fits:
        PyBuffer_ToContiguous(out, &view, size, b"C")
    PyBuffer_Release(&view)
    if not doubles:
        return copy_array(array.astype("d"), out, size)
    if not fits:
        raise ValueError("an array has the wrong shape")
    return 0


cdef double norm(const double* values, int count) noexcept:
    cdef double squares = 0.0
    cdef int i
    for i in range(count):
        squares += values[i] * values[i]
    return sqrt(squares)
