# Building indexes: from sorted edges, from stored columns, and from one another.

cdef enum:
    HEAD_WORDS = 5


cdef class Index:
    """One direction of an immutable run of edges. `arrays` starts with its keys and values."""

    def __init__(self):
        raise TypeError("indexes come from build_index() and its kin")

    @property
    def nbytes(self):
        return sum([array.nbytes for array in self.arrays])

    def columns(self):
        """The labels, where each one's edges start (and the last one's end), keys and values."""
        keys, values, heads = self.arrays[:3]
        table = heads.reshape(self.label_count + 1, HEAD_WORDS)
        labels, starts = table[: self.label_count, 0].astype(INT32), table[:, 1].astype(INT64)
        return labels, starts, read_only(keys[:]), read_only(values[:])


cdef class Draft:
    """An index being written: stretches are appended in order, and `finish` adds the buckets."""

    cdef object head_array, key_array, value_array
    cdef Head* heads
    cdef int32_t* keys
    cdef int32_t* values
    cdef int64_t label_count, edge_count, label_capacity

    def __cinit__(self, int64_t label_capacity, keys, values):
        self.label_capacity = label_capacity
        self.head_array = empty((label_capacity + 1) * HEAD_WORDS, UINT32)
        self.key_array, self.value_array = keys, values
        self.heads = <Head*>address(self.head_array)
        self.keys = <int32_t*>address(keys)
        self.values = <int32_t*>address(values)

    cdef void close_stretch(self, uint32_t label, int64_t size) noexcept nogil:
        """The `size` edges written from `edge_count` on are this label's."""
        require(self.label_count < self.label_capacity)
        self.heads[self.label_count] = Head(label, self.edge_count, 0, 0, 0)
        self.label_count += 1
        self.edge_count += size

    cdef Index finish(self):
        self.heads[self.label_count] = Head(0, self.edge_count, 0, 0, 0)
        cdef PyThreadState* state = release_gil(self.label_count)
        cdef int64_t bucket_count = plan_buckets(self.heads, self.label_count, self.keys)
        restore_gil(state)
        buckets = empty(bucket_count, UINT32)
        cdef uint32_t* starts = <uint32_t*>address(buckets)
        state = release_gil(self.edge_count)
        fill_buckets(self.heads, self.label_count, self.keys, starts)
        restore_gil(state)

        cdef Index index = Index.__new__(Index)
        index.arrays = (
            trimmed(self.key_array, self.edge_count),
            trimmed(self.value_array, self.edge_count),
            trimmed(self.head_array, (self.label_count + 1) * HEAD_WORDS),
            buckets,
        )
        index.keys = <int32_t*>address(index.arrays[0])
        index.values = <int32_t*>address(index.arrays[1])
        index.heads = <Head*>address(index.arrays[2])
        index.buckets = starts
        index.label_count, index.edge_count = self.label_count, self.edge_count
        return index


cdef Draft new_draft(int64_t labels, int64_t edges):
    if edges > ID_LIMIT:
        raise LimitError("a graph holds at most 2^31 - 1 edges")
    return Draft(labels, empty(edges, INT32), empty(edges, INT32))


cdef object trimmed(object array, int64_t size):
    """Only a draft's own arrays can be too long, and nothing else refers to those."""
    if len(array) != size:
        array.resize(size, refcheck=False)
    return array


cdef int64_t plan_buckets(Head* heads, int64_t label_count, const int32_t* keys) noexcept nogil:
    """Give a stretch of n edges the smallest shift that needs at most n / 2 + 1 buckets."""
    cdef int64_t position, total = 0
    cdef uint32_t size, span
    cdef Head* head
    for position in range(label_count):
        head = heads + position
        size = head[1].first_edge - head.first_edge
        span = 0
        if size:
            head.low = keys[head.first_edge]
            span = keys[head[1].first_edge - 1] - head.low
        while span >> head.shift > size // 2:
            head.shift += 1
        head.first_bucket = total
        total += (span >> head.shift) + 2
    heads[label_count].first_bucket = total
    return total


cdef void fill_buckets(
    const Head* heads, int64_t label_count, const int32_t* keys, uint32_t* buckets
) noexcept nogil:
    """Note where each occupied bucket ends, then carry that over the empty ones: no branches."""
    cdef int64_t position
    cdef uint32_t edge, bucket, size, reached
    cdef uint32_t* starts
    cdef Head head
    for position in range(label_count):
        head = heads[position]
        starts = buckets + head.first_bucket
        size = heads[position + 1].first_bucket - head.first_bucket
        memset(starts, 0, size * sizeof(uint32_t))
        for edge in range(heads[position + 1].first_edge - head.first_edge):
            bucket = (keys[head.first_edge + edge] - head.low) >> head.shift
            require(bucket + 1 < size)
            starts[bucket + 1] = edge + 1
        reached = 0
        for bucket in range(size):
            reached = max(reached, starts[bucket])
            starts[bucket] = reached


cdef void write_columns(const Edge* edges, int64_t count, Draft draft) noexcept nogil:
    cdef int32_t* keys = draft.keys + draft.edge_count
    cdef int32_t* values = draft.values + draft.edge_count
    cdef int64_t position
    for position in range(count):
        keys[position], values[position] = edges[position].key, edges[position].value


cdef int64_t count_labels(const Edge* edges, int64_t count) noexcept nogil:
    cdef int64_t position, labels = count > 0
    for position in range(1, count):
        labels += edges[position].label != edges[position - 1].label
    return labels


def build_index(rows):
    """The index of edges that are distinct and sorted by (label, key, value)."""
    cdef const Edge* edges = <Edge*>address(rows)
    cdef int64_t position, count = len(rows)
    cdef PyThreadState* state = release_gil(count)
    cdef int64_t labels = count_labels(edges, count)
    restore_gil(state)
    cdef Draft draft = new_draft(labels, count)
    state = release_gil(count)
    write_columns(edges, count, draft)
    for position in range(1, count + 1):
        if position == count or edges[position].label != edges[position - 1].label:
            draft.close_stretch(edges[position - 1].label, position - draft.edge_count)
    restore_gil(state)
    return draft.finish()


cdef inline uint64_t pair_at(const int32_t* keys, const int32_t* values, int64_t at) noexcept nogil:
    """A number that sorts as (key, value) does."""
    return <uint64_t><uint32_t>keys[at] << 32 | <uint32_t>values[at]


cdef bint is_stretch(
    const int32_t* keys, const int32_t* values, int64_t count, uint32_t id_limit
) noexcept nogil:
    cdef int64_t at
    cdef bint sound = True
    for at in range(count):
        sound &= (<uint32_t>keys[at] < id_limit) & (<uint32_t>values[at] < id_limit)
    for at in range(1, count):
        sound &= pair_at(keys, values, at - 1) < pair_at(keys, values, at)
    return sound


def index_from_columns(starts, keys, values, uint32_t id_limit):
    """Adopt untrusted columns, or raise DataError. Label i has the edges from `starts[i]`."""
    starts = contiguous(starts, INT64)
    keys, values = contiguous(keys, INT32), contiguous(values, INT32)
    if keys.shape != values.shape or keys.ndim != 1 or keys.size > ID_LIMIT:
        raise DataError("the sources and the targets do not pair up")
    if not spans_exactly(starts, keys.size):
        raise DataError("the labels' offsets do not fit the edges")
    cdef const int64_t* bounds = <int64_t*>address(starts)
    cdef int64_t label, start, size, labels = starts.size - 1
    cdef Draft draft = Draft(labels, keys, values)
    cdef bint sound = True
    cdef PyThreadState* state = release_gil(bounds[labels])
    for label in range(labels):
        start, size = bounds[label], bounds[label + 1] - bounds[label]
        sound &= is_stretch(draft.keys + start, draft.values + start, size, id_limit)
        draft.close_stretch(label, size)
    restore_gil(state)
    if not sound:
        raise DataError("the edges are out of order or refer to vertices that do not exist")
    return draft.finish()


cdef void read_stretch(Index index, int64_t position, bint flip, Edge* edges) noexcept nogil:
    cdef Segment segment = segment_at(index, position)
    cdef const int32_t* keys = segment.values if flip else segment.keys
    cdef const int32_t* values = segment.keys if flip else segment.values
    cdef int32_t label = index.heads[position].label
    cdef uint32_t edge
    for edge in range(segment.edge_count):
        edges[edge] = Edge(keys[edge], label, values[edge])


def transpose(Index index not None):
    """The same edges from their other ends."""
    cdef int64_t position, longest = 0
    cdef const Head* heads = index.heads
    for position in range(index.label_count):
        longest = max(longest, <int64_t>heads[position + 1].first_edge - heads[position].first_edge)
    scratch = new_edges(2 * longest)
    cdef Edge* space = <Edge*>address(scratch)
    cdef Draft draft = new_draft(index.label_count, index.edge_count)
    cdef Sorting sorting
    cdef PyThreadState* state = release_gil(2 * index.edge_count)
    for position in range(index.label_count):
        sorting = Sorting(
            space, space + longest, heads[position + 1].first_edge - heads[position].first_edge
        )
        read_stretch(index, position, True, sorting.edges)
        # They are in the order of their new values already, and the sort is stable.
        sort_by(&sorting, KEY)
        write_columns(sorting.edges, sorting.count, draft)
        draft.close_stretch(heads[position].label, sorting.count)
    restore_gil(state)
    return draft.finish()


def mix_labels(Index index not None):
    """The mixed index of the same edges. It has exactly one stretch, even if that is empty."""
    cdef int64_t position, count = index.edge_count
    scratch, label_array = new_edges(2 * count), empty(count, INT32)
    cdef Edge* space = <Edge*>address(scratch)
    cdef int32_t* labels = <int32_t*>address(label_array)
    cdef Sorting sorting = Sorting(space, space + count, count)
    cdef Draft draft = new_draft(1, count)
    cdef PyThreadState* state = release_gil(4 * count)
    for position in range(index.label_count):
        read_stretch(index, position, False, space + index.heads[position].first_edge)
    sort_by(&sorting, VALUE)
    sort_by(&sorting, KEY)
    write_columns(sorting.edges, count, draft)
    for position in range(count):
        labels[position] = sorting.edges[position].label
    draft.close_stretch(0, count)
    restore_gil(state)
    cdef Index mixed = draft.finish()
    mixed.arrays += (label_array,)
    mixed.edge_labels = labels
    return mixed
