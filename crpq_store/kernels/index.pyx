"""The loops that build and change a graph: name tables, batches, sorting, merging and tallies.

The layout of an index, and the lookups that queries make on it, are in index.pxd.
"""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.pystate cimport PyThreadState
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeUTF8
from cython.operator cimport dereference
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset
from libcpp.memory cimport make_shared, shared_ptr
from libcpp.vector cimport vector
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

import operator
import os
import reprlib
from collections.abc import Mapping, Set

import numpy as np

from crpq_store.errors import DataError, LimitError

include "index_memory.pxi"
include "index_hash.pxi"
include "index_names.pxi"
include "index_sort.pxi"
include "index_batch.pxi"
include "index_build.pxi"
include "index_merge.pxi"
include "index_tally.pxi"
