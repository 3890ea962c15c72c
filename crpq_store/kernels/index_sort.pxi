# Radix sorting of edges. In Python a list of edges is an int32 array of shape (n, 3).

cdef struct Edge:
    int32_t key
    int32_t label
    int32_t value

cdef enum Field:
    KEY = 0
    LABEL = 1
    VALUE = 2

cdef enum:
    # More write positions than 2^11 no longer fit the first-level cache.
    DIGIT_BITS = 11


cdef inline uint32_t field_of(const Edge* edge, Field field) noexcept nogil:
    return (<const uint32_t*>edge)[<int>field]


cdef inline int bit_length(uint64_t number) noexcept nogil:
    cdef int bits = 0
    while number >> bits:
        bits += 1
    return bits


# Each pass moves the edges to the spare space, and then the two swap roles.
cdef struct Sorting:
    Edge* edges
    Edge* spare
    int64_t count


cdef void sort_digit(
    Sorting* sorting, Field field, uint32_t low, int shift, int bits
) noexcept nogil:
    cdef uint32_t[1 << DIGIT_BITS] places
    cdef uint32_t digit, total = 0, mask = (1 << bits) - 1
    cdef Edge* edges = sorting.edges
    cdef Edge* moved = sorting.spare
    cdef int64_t position
    memset(places, 0, sizeof(uint32_t) << bits)
    for position in range(sorting.count):
        places[(field_of(edges + position, field) - low) >> shift & mask] += 1
    for digit in range(mask + 1):
        places[digit], total = total, total + places[digit]
    for position in range(sorting.count):
        digit = (field_of(edges + position, field) - low) >> shift & mask
        require(places[digit] < sorting.count)
        moved[places[digit]] = edges[position]
        places[digit] += 1
    sorting.edges, sorting.spare = moved, edges


cdef void sort_by(Sorting* sorting, Field field) noexcept nogil:
    """Stable. Its cost follows the number of edges, not the size of the ids."""
    cdef uint32_t item, previous = 0, low = 0xFFFFFFFFU, high = 0, descents = 0
    cdef int64_t position
    for position in range(sorting.count):
        item = field_of(sorting.edges + position, field)
        descents += item < previous
        low, high, previous = min(low, item), max(high, item), item
    if descents == 0:
        return
    cdef int width = bit_length(high - low)
    cdef int widest = min(<int>DIGIT_BITS, max(4, bit_length(sorting.count)))
    cdef int turn, passes = (width + widest - 1) // widest
    cdef int bits = (width + passes - 1) // passes
    for turn in range(passes):
        sort_digit(sorting, field, low, turn * bits, bits)


cdef int64_t sort_distinct(Edge* edges, Edge* spare, int64_t count) noexcept nogil:
    """Sort by (label, key, value) and drop repeats. Returns how many are left in `edges`."""
    cdef Sorting whole = Sorting(edges, spare, count), stretch
    cdef int64_t start = 0, stop, position, kept = 0
    cdef Edge edge, previous = Edge(-1, -1, -1)
    sort_by(&whole, LABEL)
    while start < count:
        stop = start + 1
        while stop < count and whole.edges[stop].label == whole.edges[start].label:
            stop += 1
        stretch = Sorting(whole.edges + start, whole.spare + start, stop - start)
        sort_by(&stretch, VALUE)
        sort_by(&stretch, KEY)
        for position in range(stretch.count):
            edge = stretch.edges[position]
            edges[kept] = edge
            kept += memcmp(&edge, &previous, sizeof(Edge)) != 0
            previous = edge
        start = stop
    return kept


cdef int64_t renumber(
    const Edge* edges, int64_t count, const int32_t* vertices, const int32_t* labels, Edge* out
) noexcept nogil:
    """Map the ids, leaving out each edge with one that maps to -1. Returns how many are left."""
    cdef int64_t position, kept = 0
    cdef Edge edge
    for position in range(count):
        edge = edges[position]
        edge = Edge(vertices[edge.key], labels[edge.label], vertices[edge.value])
        out[kept] = edge
        kept += (edge.key | edge.label | edge.value) >= 0
    return kept


cdef object new_edges(int64_t count):
    return empty((count, 3), INT32)
