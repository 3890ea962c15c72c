# Set operations on indexes of the same direction.


cdef int64_t merge_stretches(
    const Segment* left, const Segment* right, bint subtract, int32_t* keys, int32_t* values
) noexcept nogil:
    """Write left - right, or the union of the two if they are disjoint. Returns the size."""
    cdef int64_t at = 0, other, size = 0
    cdef uint64_t next_right
    for other in range(right.edge_count):
        next_right = pair_at(right.keys, right.values, other)
        while at < left.edge_count and pair_at(left.keys, left.values, at) < next_right:
            keys[size], values[size] = left.keys[at], left.values[at]
            at += 1
            size += 1
        if not subtract:
            keys[size], values[size] = right.keys[other], right.values[other]
            size += 1
        elif at < left.edge_count and pair_at(left.keys, left.values, at) == next_right:
            at += 1
    if at < left.edge_count:
        memcpy(keys + size, left.keys + at, (left.edge_count - at) * sizeof(int32_t))
        memcpy(values + size, left.values + at, (left.edge_count - at) * sizeof(int32_t))
    return size + left.edge_count - at


cdef inline uint32_t label_at(Index index, int64_t position) noexcept nogil:
    return index.heads[position].label if position < index.label_count else 0xFFFFFFFFU


cdef void merge_labels(Index left, Index right, bint subtract, Draft draft) noexcept nogil:
    cdef int64_t at = 0, other = 0, end, size
    cdef uint32_t label
    cdef Segment first, second
    while at < left.label_count or other < right.label_count:
        label = min(label_at(left, at), label_at(right, other))
        first.edge_count = second.edge_count = 0
        if label_at(left, at) == label:
            first = segment_at(left, at)
            at += 1
        if label_at(right, other) == label:
            second = segment_at(right, other)
            other += 1
        end = draft.edge_count
        size = merge_stretches(&first, &second, subtract, draft.keys + end, draft.values + end)
        if size:
            draft.close_stretch(label, size)


cdef Index merged(Index left, Index right, bint subtract, Draft draft):
    cdef PyThreadState* state = release_gil((left.edge_count + right.edge_count) >> 1)
    merge_labels(left, right, subtract, draft)
    restore_gil(state)
    return draft.finish()


def union(Index left not None, Index right not None):
    """The edges of two indexes that have none in common."""
    if left.edge_count == 0 or right.edge_count == 0:
        return left if left.edge_count else right
    draft = new_draft(left.label_count + right.label_count, left.edge_count + right.edge_count)
    return merged(left, right, False, draft)


def difference(Index left not None, Index right not None):
    """The edges of the left index that the right one lacks."""
    if left.edge_count == 0 or right.edge_count == 0:
        return left
    return merged(left, right, True, new_draft(left.label_count, left.edge_count))


cdef void flip_found(Index index, const Edge* edges, int64_t count, uint8_t* odd) noexcept nogil:
    cdef int64_t row, position = -1
    cdef int32_t label = -1
    cdef uint32_t place
    cdef Segment segment
    cdef Range found
    for row in range(count):
        if edges[row].label != label:
            label = edges[row].label
            position = find_label(index.heads, index.label_count, label)
            if position >= 0:
                segment = segment_at(index, position)
        if position >= 0:
            found = find_key(&segment, edges[row].key)
            place = first_not_below(segment.values, found.start, found.stop, edges[row].value)
            odd[row] ^= place < found.stop and segment.values[place] == edges[row].value


def select_edges(rows, indexes, bint live):
    """Move the rows that are live, or those that are not, to the front, and return them.

    `indexes` are the forward indexes of all additions and removals. Those of one edge alternate,
    so it is live exactly if an odd number of them has it.
    """
    cdef Edge* edges = <Edge*>address(rows)
    cdef int64_t row, kept = 0, count = len(rows)
    marks = empty(count, BYTE)
    cdef uint8_t* odd = <uint8_t*>address(marks)
    cdef Index index
    cdef PyThreadState* state
    memset(odd, 0, count)
    for index in indexes:
        state = release_gil(4 * count)
        flip_found(index, edges, count, odd)
        restore_gil(state)
    state = release_gil(count)
    for row in range(count):
        edges[kept] = edges[row]
        kept += odd[row] == live
    restore_gil(state)
    return rows[:kept]
