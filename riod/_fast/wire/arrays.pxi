# NumPy's arrays through the buffer protocol. Both wire formats and all hosts are little-endian.

cdef int open_array(array, Py_buffer* view, char kind, Py_ssize_t columns) except -1:
    """A table of this struct format and width, to be released."""
    PyObject_GetBuffer(array, view, PyBUF_STRIDES | PyBUF_FORMAT)
    if view.format[0] != kind or view.ndim != 2 or view.shape[1] != columns:
        PyBuffer_Release(view)
        raise TypeError("an array has the wrong type or shape")
    return 0


cdef inline char* cell(Py_buffer* view, Py_ssize_t row, int column) noexcept:
    return <char*>view.buf + row * view.strides[0] + column * view.strides[1]


cdef int copy_array(array, void* out, char kind, Py_ssize_t size) except -1:
    """All of an array, which must be of this struct format and this many bytes."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES | PyBUF_FORMAT)
    cdef bint fits = view.format[0] == kind and view.len == size
    if fits:
        PyBuffer_ToContiguous(out, &view, size, b"C")
    PyBuffer_Release(&view)
    if not fits:
        raise TypeError("an array has the wrong type or shape")
    return 0
