"""The query kernels, in the order in which a query meets them.

They are one extension module because each module adds seconds to the build. On a worker every
loop runs without the GIL. Each counts its work on a `Meter` and is charged for its memory.
"""

cimport cython
from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer,
)
from libc.stdint cimport (
    INT32_MAX, UINT32_MAX, UINT64_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t,
)
from libc.string cimport memcpy, memset
from libcpp.atomic cimport atomic
from libcpp.memory cimport make_shared, shared_ptr
from libcpp.vector cimport vector

from crpq_store.kernels.index cimport (
    Index, Range, Segment, find_key, find_label, first_not_below, segment_at,
)

include "query/containers.pxi"
include "query/meter.pxi"
include "query/domain.pxi"
include "query/machine.pxi"
include "query/search.pxi"
include "query/walk.pxi"
include "query/components.pxi"
include "query/product.pxi"
include "query/condense.pxi"
include "query/laps.pxi"
include "query/sets.pxi"
include "query/family.pxi"
include "query/rows.pxi"
include "query/weights.pxi"
include "query/enumeration.pxi"
include "query/cursor.pxi"
