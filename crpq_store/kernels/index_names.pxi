# Names and their ids: the table that a writer appends to, and the views that readers hold.


cdef class Names:
    """The first names of a table, for ever. Ids are positions."""

    cdef Table table
    cdef tuple arrays   # data, offsets and slots, which own the memory behind `table`

    def __init__(self):
        raise TypeError("names come from NameTable.view()")

    def __len__(self):
        return self.table.count

    def __getitem__(self, int64_t position):
        return self.text(position)

    @property
    def offsets(self):
        """Name i is `data[offsets[i]:offsets[i + 1]]`."""
        return read_only(self.arrays[1][: self.table.count + 1])

    @property
    def data(self):
        return read_only(self.arrays[0][: self.table.offsets[self.table.count]])

    @property
    def text_bytes(self):
        return self.table.offsets[self.table.count]

    @property
    def nbytes(self):
        """The memory in use: text, offsets and the hash table."""
        return self.text_bytes + 8 * (self.table.count + 1) + self.arrays[2].nbytes

    def find(self, name):
        """The id of this name, or None."""
        cdef Py_ssize_t length
        cdef const char* text
        try:
            text = PyUnicode_AsUTF8AndSize(name, &length)
        except UnicodeEncodeError:
            return None
        cdef Name wanted = hashed(<const uint8_t*>text, length)
        cdef int64_t found = look_up(&self.table, &wanted)
        return None if found == ABSENT else found

    def find_all(self, Names other not None):
        """The id here of each of the other's names, or -1."""
        ids = empty(other.table.count, INT32)
        cdef int32_t* found = <int32_t*>address(ids)
        cdef PyThreadState* state = release_gil(lookup_steps(&other.table))
        translate(&self.table, &other.table, 0, found, False)
        restore_gil(state)
        return ids

    def take(self, ids):
        """The names with these ids, as strings. It holds the GIL throughout."""
        ids = contiguous(ids, INT32)
        cdef const int32_t* wanted = <const int32_t*>address(ids)
        cdef int64_t position, count = ids.size
        return [self.text(wanted[position]) for position in range(count)]

    def gather(self, ids):
        """The offsets and data of just the names with these ids."""
        ids = contiguous(ids, INT32)
        cdef const int32_t* wanted = <const int32_t*>address(ids)
        cdef int64_t count = ids.size
        offsets = empty(count + 1, INT64)
        cdef int64_t* starts = <int64_t*>address(offsets)
        cdef PyThreadState* state = release_gil(count)
        cdef bint known = measure_names(&self.table, wanted, count, starts)
        restore_gil(state)
        if not known:
            raise IndexError("no name has that id")
        data = empty(starts[count], BYTE)
        cdef uint8_t* text = <uint8_t*>address(data)
        state = release_gil(count + (starts[count] >> 4))
        copy_names(&self.table, wanted, count, starts, text)
        restore_gil(state)
        return offsets, data

    cdef str text(self, int64_t position):
        if not 0 <= position < self.table.count:
            raise IndexError(f"no name has the id {position}")
        cdef const int64_t* bounds = self.table.offsets + position
        return PyUnicode_DecodeUTF8(
            <const char*>self.table.data + bounds[0], bounds[1] - bounds[0], NULL
        )


cdef inline int64_t lookup_steps(const Table* table) noexcept:
    return 4 * table.count + (table.offsets[table.count] >> 4)


cdef bint measure_names(
    const Table* table, const int32_t* ids, int64_t count, int64_t* starts
) noexcept nogil:
    cdef int64_t position
    cdef const int64_t* bounds
    starts[0] = 0
    for position in range(count):
        if not 0 <= ids[position] < table.count:
            return False
        bounds = table.offsets + ids[position]
        starts[position + 1] = starts[position] + bounds[1] - bounds[0]
    return True


cdef void copy_names(
    const Table* table, const int32_t* ids, int64_t count, const int64_t* starts, uint8_t* text
) noexcept nogil:
    cdef int64_t position
    for position in range(count):
        memcpy(
            text + starts[position],
            table.data + table.offsets[ids[position]],
            starts[position + 1] - starts[position],
        )


cdef class NameTable:
    """Numbers names in order of first appearance. Only one thread at a time may use it."""

    cdef Table table
    cdef object data, offsets, slots
    cdef Names latest

    def __cinit__(self):
        self.data = empty(256, BYTE)
        self.offsets = empty(1, INT64)
        self.table.data = <uint8_t*>address(self.data)
        self.table.data_capacity = 256
        (<int64_t*>address(self.offsets))[0] = 0
        self.reserve(1, 0)

    @staticmethod
    def from_arrays(offsets, data):
        """A table of the names that `Names.gather` describes. Raises DataError if it cannot be."""
        offsets, data = contiguous(offsets, INT64), contiguous(data, BYTE)
        if not spans_exactly(offsets, data.size):
            raise DataError("the names' offsets do not fit their text")
        cdef Table given
        given.data = <uint8_t*>address(data)
        given.offsets = <int64_t*>address(offsets)
        given.count = offsets.size - 1
        cdef NameTable names = NameTable()
        # With room to spare, so that the first write does not have to copy it all.
        names.reserve(min(given.count + given.count // 4, ID_LIMIT), data.size + data.size // 4)
        names.intern_table(&given)
        if names.table.count != given.count:
            raise DataError("a name is listed twice")
        return names

    def view(self):
        """The names so far, safe to read on any thread while the table grows."""
        if self.latest is None or self.latest.table.count != self.table.count:
            self.latest = Names.__new__(Names)
            self.latest.table = self.table
            self.latest.arrays = (self.data, self.offsets, self.slots)
        return self.latest

    def intern_all(self, Names other not None):
        """The id here of each of the other's names, appending those that are new."""
        return self.intern_table(&other.table)

    cpdef bint is_crowded(self):
        """Whether a few more names could force a copy that takes milliseconds."""
        return self.crowded_ids() or self.crowded_text()

    cpdef make_room(self):
        """Make that copy now."""
        self.reserve(
            self.table.count_capacity + 1 if self.crowded_ids() else 0,
            self.table.data_capacity + 1 if self.crowded_text() else 0,
        )

    cdef bint crowded_ids(self) noexcept:
        return self.table.count_capacity < ID_LIMIT and nearly_full(
            self.table.count, self.table.count_capacity, 1 << 15
        )

    cdef bint crowded_text(self) noexcept:
        return nearly_full(self.table.offsets[self.table.count], self.table.data_capacity, 1 << 22)

    cdef object intern_table(self, const Table* other):
        ids = empty(other.count, INT32)
        cdef int32_t* found = <int32_t*>address(ids)
        cdef int64_t done = 0
        cdef PyThreadState* state
        while True:
            state = release_gil(lookup_steps(other))
            done = translate(&self.table, other, done, found, True)
            restore_gil(state)
            if done == other.count:
                return ids
            self.overcome(found[done])

    cdef int64_t intern_name(self, const Name* name) except -1:
        cdef int64_t found = intern(&self.table, name)
        if found < 0:
            self.overcome(found)
            found = intern(&self.table, name)
        return found

    cdef int overcome(self, int64_t refusal) except -1:
        """Grow if that is why a name was refused, and raise if it is not."""
        if refusal == BAD_LENGTH:
            raise DataError("a name is empty or longer than 1 MiB")
        if refusal == BAD_UTF8:
            raise DataError("a name is not valid UTF-8")
        return self.reserve(
            self.table.count + 1, self.table.offsets[self.table.count] + self.table.refused_length
        )

    cdef int reserve(self, int64_t count, int64_t size) except -1:
        if count > ID_LIMIT:
            raise LimitError("a graph holds at most 2^31 - 1 vertices, and as many labels")
        if size > self.table.data_capacity:
            size = max(size, 2 * self.table.data_capacity)
            self.data = enlarged(self.data, self.table.offsets[self.table.count], size)
            self.table.data = <uint8_t*>address(self.data)
            self.table.data_capacity = size
            self.latest = None
        if count > self.table.count_capacity:
            self.grow_slots(count)
            self.latest = None
        return 0

    cdef int grow_slots(self, int64_t count) except -1:
        """The table is kept at most two thirds full."""
        cdef Table grown = self.table
        cdef int64_t slot_count = 16
        grown.shift = 28
        while slot_count * 2 // 3 < count:
            slot_count *= 2
            grown.shift -= 1
        grown.mask = slot_count - 1
        grown.count_capacity = min(slot_count * 2 // 3, <int64_t>ID_LIMIT)
        offsets = enlarged(self.offsets, grown.count + 1, grown.count_capacity + 1)
        slots = empty(slot_count, INT64)
        grown.offsets = <int64_t*>address(offsets)
        grown.slots = <uint64_t*>address(slots)
        cdef PyThreadState* state = release_gil(slot_count >> 1)
        rehash(&self.table, &grown)
        restore_gil(state)
        self.table, self.offsets, self.slots = grown, offsets, slots
        return 0


cdef bint spans_exactly(object offsets, int64_t size) except -1:
    """Whether the offsets cut 0 .. size into pieces, none of them empty."""
    return (
        offsets.ndim == 1
        and offsets.size > 0
        and offsets[0] == 0
        and offsets[offsets.size - 1] == size
        and (offsets[1:] > offsets[: offsets.size - 1]).all()
    )
