# Pointers into NumPy arrays, and letting go of the GIL.

cdef extern from *:
    """
    #ifdef CRPQ_BOUNDS_CHECKS
    #define crpq_index_require(holds) ((holds) ? (void)0 : Py_FatalError("out of bounds: " #holds))
    #else
    #define crpq_index_require(holds) ((void)0)
    #endif
    """
    void require "crpq_index_require"(bint holds) noexcept nogil
    void prefetch "__builtin_prefetch"(const void* address) noexcept nogil
    PyThreadState* PyEval_SaveThread() noexcept nogil
    void PyEval_RestoreThread(PyThreadState* state) noexcept nogil

cdef enum:
    # Getting the GIL back can take a whole switch interval, 5 ms, so shorter loops keep it.
    LONG_LOOP = 32768

cdef object empty = np.empty
cdef object ndarray = np.ndarray
cdef object BYTE = np.dtype(np.uint8)
cdef object INT32 = np.dtype(np.int32)
cdef object UINT32 = np.dtype(np.uint32)
cdef object INT64 = np.dtype(np.int64)


cdef inline PyThreadState* release_gil(int64_t steps) noexcept:
    """Only `noexcept nogil` code may run between this and `restore_gil`."""
    return PyEval_SaveThread() if steps > LONG_LOOP else NULL


cdef inline void restore_gil(PyThreadState* state) noexcept:
    if state != NULL:
        PyEval_RestoreThread(state)


cdef void* address(object array) except? NULL:
    """The start of a contiguous array, valid for as long as the array lives."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef void* start = view.buf
    PyBuffer_Release(&view)
    return start


cdef object contiguous(object items, object dtype):
    if type(items) is ndarray and items.dtype is dtype and items.flags.carray:
        return items
    return np.require(items, dtype, "CA")


cdef object enlarged(object array, int64_t used, int64_t capacity):
    """A longer copy. The original is left alone, since older versions may still read it."""
    larger = empty((capacity, *array.shape[1:]), array.dtype)
    cdef int64_t size = used * larger.strides[0]
    cdef void* source = address(array)
    cdef void* target = address(larger)
    cdef PyThreadState* state = release_gil(size >> 4)
    memcpy(target, source, size)
    restore_gil(state)
    return larger


cdef inline bint nearly_full(int64_t used, int64_t capacity, int64_t small) noexcept:
    """Whether a buffer that is too large to copy on an event loop is about to need it."""
    return used > small and used > capacity - (capacity >> 3)


cdef object read_only(object view):
    view.flags.writeable = False
    return view
