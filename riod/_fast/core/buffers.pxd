# Checked pointers into NumPy arrays. Typed memoryviews would do the same, but add a copy of their
# runtime to every module, and make each call from Python slower.

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
)


cdef inline void* _items(object array, char code, Py_ssize_t count) except NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef bint fits = view.format[0] == code and view.len >= count * view.itemsize
    cdef void* data = view.buf
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"expected at least {count} numbers of NumPy type '{chr(code)}'")
    return data


cdef inline double* doubles(object array, Py_ssize_t count) except NULL:
    """The data of a contiguous array, which the caller keeps alive."""
    return <double*>_items(array, b"d", count)


cdef inline float* floats(object array, Py_ssize_t count) except NULL:
    return <float*>_items(array, b"f", count)


cdef inline int* ints(object array, Py_ssize_t count) except NULL:
    return <int*>_items(array, b"i", count)


cdef inline unsigned char* octets(object array, Py_ssize_t count) except NULL:
    return <unsigned char*>_items(array, b"B", count)


cdef inline double* square_matrix(object array, int size, int* stride) except NULL:
    """The data of a matrix of at least this size, which may be the corner of a larger one."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES | PyBUF_FORMAT)
    cdef bint fits = (
        view.format[0] == b"d"
        and view.ndim == 2
        and min(view.shape[0], view.shape[1]) >= size
        and view.strides[1] == sizeof(double)
    )
    cdef double* data = <double*>view.buf
    if fits:
        stride[0] = view.strides[0] // <Py_ssize_t>sizeof(double)
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"expected a row-major float64 matrix of at least {size} by {size}")
    return data
