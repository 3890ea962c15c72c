# Edges on their way into a graph, and the checks on what users hand in.

MAX_EDGES = ID_LIMIT

cdef enum:
    SLICE_ROWS = 2048
    SLICE_NANOSECONDS = 2_000_000


cdef str shown(object value):
    try:
        return reprlib.repr(value)[:100]
    except ValueError:   # it holds an integer with too many digits to print
        return "..."


cdef object as_text(object item, str role):
    if isinstance(item, str):
        return item
    if item is None:
        raise DataError(f"the {role} is None; a name must be text or an integer")
    if not isinstance(item, (bool, np.bool_)):
        try:
            return str(operator.index(item))
        except TypeError:
            pass
        except ValueError:
            raise DataError(f"the {role} is an integer with too many digits; pass text") from None
    advice = "decode it first" if isinstance(item, (bytes, bytearray)) else "convert it first"
    raise DataError(
        f"the {role} is the {type(item).__name__} {shown(item)}; "
        f"a name must be text or an integer, so {advice}"
    )


cdef int read_name(object text, str role, Name* name) except -1:
    """`name` points into `text`, which the caller keeps alive."""
    cdef Py_ssize_t length
    cdef const char* encoded
    try:
        encoded = PyUnicode_AsUTF8AndSize(text, &length)
    except UnicodeEncodeError:
        raise DataError(
            f"the {role} {shown(text)} holds a lone surrogate, which is not Unicode text"
        ) from None
    if length == 0:
        raise DataError(f"the {role} is empty; a name needs at least one character")
    if length > NAME_LIMIT:
        raise DataError(f"the {role} takes {length:,} bytes; the limit for a name is 1 MiB")
    name[0] = hashed(<const uint8_t*>encoded, length)
    return 0


cdef tuple as_triple(object row):
    if type(row) is tuple and len(<tuple>row) == 3:
        return <tuple>row
    if isinstance(row, str):
        raise DataError(
            f"expected (source, label, target) but found the text {shown(row)}; "
            "to write one edge, put it in a list"
        )
    try:
        # These can have three items too, but not as fields in a known order.
        unordered = type(row) is not list and isinstance(row, (bytes, bytearray, Mapping, Set))
        size = -1 if unordered else len(row)
    except TypeError:
        size = -1
    if size < 0:
        raise DataError(
            f"expected (source, label, target) but found the {type(row).__name__} {shown(row)}"
        )
    if size != 3:
        raise DataError(f"expected 3 fields (source, label, target) but found {size}: {shown(row)}")
    return tuple(row)


cdef inline int64_t nanoseconds() noexcept:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec * 1_000_000_000LL + now.tv_nsec


cdef struct Fields:
    const uint8_t* text
    const int64_t* bounds   # a start and a stop for each of a row's three fields
    int64_t count
    int64_t done
    int64_t refusal
    bint label_refused


cdef inline Name field_at(const Fields* fields, int64_t row, Field field) noexcept nogil:
    cdef const int64_t* bounds = fields.bounds + 6 * row + 2 * <int>field
    return hashed(fields.text + bounds[0], bounds[1] - bounds[0])


cdef bint bounds_fit(const int64_t* bounds, int64_t count, int64_t size) noexcept nogil:
    cdef int64_t field
    cdef bint fit = True
    for field in range(count):
        fit &= (0 <= bounds[2 * field]) & (bounds[2 * field] <= bounds[2 * field + 1])
        fit &= bounds[2 * field + 1] <= size
    return fit


cdef void intern_fields(Fields* fields, Table* vertices, Table* labels, Edge* edges) noexcept nogil:
    """Stops at a row with a name that is refused. That row can be tried again."""
    cdef Name[BLOCK] ends
    cdef Name name
    cdef int64_t row, size, source, label, target
    while fields.done < fields.count:
        size = min(<int64_t>BLOCK // 2, fields.count - fields.done)
        for row in range(size):
            ends[2 * row] = field_at(fields, fields.done + row, KEY)
            ends[2 * row + 1] = field_at(fields, fields.done + row, VALUE)
        warm(vertices, ends, 2 * size)
        for row in range(size):
            name = field_at(fields, fields.done, LABEL)
            label = intern(labels, &name)
            source = label if label < 0 else intern(vertices, ends + 2 * row)
            target = source if source < 0 else intern(vertices, ends + 2 * row + 1)
            if target < 0:
                fields.refusal, fields.label_refused = target, label < 0
                return
            edges[fields.done] = Edge(source, label, target)
            fields.done += 1


cdef class Batch:
    """Edges waiting to be written, numbered by name tables of their own. Repeats are kept."""

    cdef readonly NameTable vertices, labels
    cdef object array
    cdef Edge* edges
    cdef int64_t count, capacity

    def __cinit__(self):
        self.vertices, self.labels = NameTable(), NameTable()
        self.capacity = 8
        self.array = new_edges(self.capacity)
        self.edges = <Edge*>address(self.array)

    def __len__(self):
        return self.count

    @property
    def rows(self):
        """The (source, label, target) ids, in the order of arrival."""
        return read_only(self.array[: self.count])

    @property
    def text_bytes(self):
        """The size of the distinct names."""
        cdef const Table* vertices = &self.vertices.table
        cdef const Table* labels = &self.labels.table
        return vertices.offsets[vertices.count] + labels.offsets[labels.count]

    cpdef add(self, source, label, target):
        """Add one edge. Raises DataError, with no line, and then has added nothing."""
        cdef Name[3] names
        source = as_text(source, "source")
        read_name(source, "source", names)
        label = as_text(label, "label")
        read_name(label, "label", names + 1)
        target = as_text(target, "target")
        read_name(target, "target", names + 2)
        cdef Edge edge
        edge.key = self.vertices.intern_name(names)
        edge.label = self.labels.intern_name(names + 1)
        edge.value = self.vertices.intern_name(names + 2)
        self.reserve(self.count + 1)
        self.edges[self.count] = edge
        self.count += 1

    cpdef add_row(self, row):
        """Add a (source, label, target). A DataError gives its position in the batch, from 1."""
        try:
            source, label, target = as_triple(row)
            self.add(source, label, target)
        except DataError as error:
            raise DataError(error.cause, line=self.count + 1) from None

    def add_rows(self, rows):
        """`add_row` for each row. It holds the GIL throughout."""
        for row in rows:
            self.add_row(row)

    def add_slice(self, iterator):
        """`add_row` for two milliseconds at most. Returns whether the iterator has ended."""
        cdef int64_t stop = self.count + SLICE_ROWS, deadline = nanoseconds() + SLICE_NANOSECONDS
        for row in iterator:
            self.add_row(row)
            if self.count >= stop or nanoseconds() > deadline:
                return False
        return True

    def add_fields(self, data, bounds):
        """Add rows given as byte ranges of UTF-8 text; `bounds` has the shape (rows, 3, 2).

        A name that is empty, too long or not UTF-8 raises a DataError whose line counts the rows
        of this call from 1. The rows before it have then been added.
        """
        data, bounds = np.frombuffer(data, BYTE), contiguous(bounds, INT64)
        if bounds.shape[1:] != (3, 2):
            raise ValueError("bounds must have the shape (rows, 3, 2)")
        cdef Fields fields = Fields(
            <uint8_t*>address(data), <int64_t*>address(bounds), len(bounds), 0, 0, False
        )
        cdef int64_t size = data.size, first = self.count, steps = 16 * fields.count + (size >> 4)
        cdef PyThreadState* state = release_gil(fields.count >> 2)
        cdef bint fit = bounds_fit(fields.bounds, 3 * fields.count, size)
        restore_gil(state)
        if not fit:
            raise ValueError("a field lies outside the data")
        self.reserve(first + fields.count)
        while True:
            state = release_gil(steps)
            intern_fields(&fields, &self.vertices.table, &self.labels.table, self.edges + first)
            restore_gil(state)
            self.count = first + fields.done
            if fields.done == fields.count:
                return
            try:
                (self.labels if fields.label_refused else self.vertices).overcome(fields.refusal)
            except DataError as error:
                raise DataError(error.cause, line=fields.done + 1) from None

    def is_crowded(self):
        """Whether the next slice could force a copy that takes milliseconds."""
        return self.crowded_rows() or self.vertices.is_crowded() or self.labels.is_crowded()

    def make_room(self):
        """Make that copy now."""
        if self.crowded_rows():
            self.reserve(self.capacity + 1)
        self.vertices.make_room()
        self.labels.make_room()

    def sorted_edges(self, vertex_ids=None, label_ids=None):
        """The distinct edges by (label, source, target), after mapping the ids if maps are given.

        An edge with a name that maps to -1 is left out.
        """
        cdef const int32_t* vertices = NULL
        cdef const int32_t* labels = NULL
        cdef int64_t count = self.count
        if vertex_ids is not None:
            vertex_ids, label_ids = contiguous(vertex_ids, INT32), contiguous(label_ids, INT32)
            if (
                vertex_ids.size < self.vertices.table.count
                or label_ids.size < self.labels.table.count
            ):
                raise ValueError("the maps do not cover the batch's names")
            vertices, labels = <int32_t*>address(vertex_ids), <int32_t*>address(label_ids)
        result, scratch = new_edges(count), new_edges(count)
        cdef Edge* edges = <Edge*>address(result)
        cdef Edge* spare = <Edge*>address(scratch)
        cdef PyThreadState* state = release_gil(4 * count)
        if vertices == NULL:
            memcpy(edges, self.edges, count * sizeof(Edge))
        else:
            count = renumber(self.edges, count, vertices, labels, edges)
        count = sort_distinct(edges, spare, count)
        restore_gil(state)
        return result[:count]

    def spelled(self, int64_t limit):
        """Each field's length, shaped (rows, 3), and all their text; None past `limit` bytes."""
        if 3 * self.count > limit:
            return None
        lengths = new_edges(self.count)
        cdef int32_t* sizes = <int32_t*>address(lengths)
        cdef int64_t field, total = 0
        cdef PyThreadState* state = release_gil(3 * self.count)
        for field in range(3 * self.count):
            sizes[field] = self.field_name(field).length
            total += sizes[field]
        restore_gil(state)
        if total > limit:
            return None
        data = empty(total, BYTE)
        cdef uint8_t* text = <uint8_t*>address(data)
        state = release_gil(total >> 2)
        for field in range(3 * self.count):
            memcpy(text, self.field_name(field).text, sizes[field])
            text += sizes[field]
        restore_gil(state)
        return lengths, data

    cdef inline Name field_name(self, int64_t field) noexcept nogil:
        cdef const Table* table = &self.labels.table if field % 3 == LABEL else &self.vertices.table
        cdef const int64_t* bounds = table.offsets + (<const int32_t*>self.edges)[field]
        return Name(table.data + bounds[0], bounds[1] - bounds[0], 0)

    cdef bint crowded_rows(self) noexcept:
        return self.capacity < ID_LIMIT and nearly_full(self.count, self.capacity, 1 << 17)

    cdef int reserve(self, int64_t count) except -1:
        if count > ID_LIMIT:
            raise LimitError("one write holds at most 2^31 - 1 edges")
        if count > self.capacity:
            count = min(max(count, 2 * self.capacity), <int64_t>ID_LIMIT)
            self.array = enlarged(self.array, self.count, count)
            self.edges = <Edge*>address(self.array)
            self.capacity = count
        return 0
