# The vertices that a variable may take.

@cython.final
cdef class Domain:
    """An immutable sorted set of vertices. Relations refer to a vertex by its position here."""

    cdef Vec[int32_t] ids
    # Present only when they cost at most 16 words a member; otherwise `ids` is bisected.
    cdef Vec[uint64_t] bits
    cdef Vec[int32_t] ranks
    cdef int64_t limit

    def __len__(self):
        return self.ids.size()

    @staticmethod
    def of(Meter meter not None, vertices, int64_t limit):
        """The domain of a list or an int32 array of vertices below `limit`, repeats allowed."""
        cdef Domain domain = new_domain(limit)
        cdef int64_t at, count = len(vertices)
        cdef const int32_t* cells = NULL
        meter.tick(count)
        domain.ids.resize(count)
        if type(vertices) is list:
            for at in range(count):
                domain.ids[at] = vertices[at]
        elif count:
            cells = cells_of(vertices, count, False)
        with nogil:
            if cells:
                memcpy(domain.ids.span(0, count), cells, count * 4)
            for at in range(count):
                if not 0 <= domain.ids[at] < limit:
                    raise ValueError("a vertex is out of range")
            domain.seal(meter)
        return domain

    def copy_to(self, array):
        cdef int64_t count = self.ids.size()
        cdef int32_t* cells = cells_of(array, count, True)
        if count:
            with nogil:
                memcpy(cells, self.ids.span(0, count), count * 4)

    def slice(self, Meter meter not None, int64_t start, int64_t stop):
        cdef Domain part = new_domain(self.limit)
        cdef int64_t at
        with nogil:
            for at in range(start, min(stop, self.ids.size())):
                part.ids.push(self.ids[at])
            part.seal(meter)
        return part

    def share(self, Meter meter not None, uint64_t number, uint64_t shares):
        """One of `shares` disjoint parts. A vertex's part depends on nothing but the vertex."""
        cdef Domain part = new_domain(self.limit)
        cdef int64_t at
        with nogil:
            meter.tick(self.ids.size())
            for at in range(self.ids.size()):
                if scramble(self.ids[at]) % shares == number:
                    part.ids.push(self.ids[at])
            part.seal(meter)
        return part

    def union(self, Meter meter not None, Domain other not None):
        cdef Domain both = new_domain(self.limit)
        cdef int64_t at
        with nogil:
            for at in range(self.ids.size()):
                both.ids.push(self.ids[at])
            for at in range(other.ids.size()):
                both.ids.push(other.ids[at])
            both.seal(meter)
        return both

    def intersection(self, Meter meter not None, Domain other not None):
        if other.ids.size() < self.ids.size():
            return other.select(meter, self, True)
        return self.select(meter, other, True)

    def difference(self, Meter meter not None, Domain other not None):
        return self.select(meter, other, False)

    cdef Domain select(self, Meter meter, Domain other, bint inside):
        cdef Domain part = new_domain(self.limit)
        cdef int64_t at
        with nogil:
            meter.tick(self.ids.size())
            for at in range(self.ids.size()):
                if other.has(self.ids[at]) == inside:
                    part.ids.push(self.ids[at])
        return self.narrowed(meter, part)

    cdef Domain marked(self, Meter meter, Domain superset, const uint8_t* marks):
        """The members that are marked, by their positions in a superset."""
        cdef Domain part = new_domain(self.limit)
        cdef int64_t at, kept = 0, count = self.ids.size()
        cdef int32_t* ids = part.ids.extend(count)
        with nogil:
            for at in range(count):
                ids[kept] = self.ids[at]
                kept += marks[superset.position_of_member(self, at)]
            part.ids.truncate(kept)
        return self.narrowed(meter, part)

    cdef Domain narrowed(self, Meter meter, Domain subset):
        """Seals a subset of distinct members, or returns this very domain if none is missing."""
        if subset.ids.size() == self.ids.size():
            return self
        with nogil:
            subset.seal(meter)
        return subset

    cdef int seal(self, Meter meter) except -1 nogil:
        """Sorts `ids`, drops repeats and builds the lookup."""
        cdef int64_t at, kept = 0, count = self.ids.size(), words = self.limit // 64 + 1
        cdef int32_t* ids = self.ids.span(0, count)
        cdef uint64_t* bits
        cdef bint in_order = True
        meter.tick(count)
        for at in range(1, count):
            in_order &= ids[at - 1] < ids[at]
        if count * 1024 < self.limit:
            self.ids.sort(0, count)
            for at in range(count):
                ids[kept] = ids[at]
                kept += kept == 0 or ids[at] != ids[kept - 1]
        else:
            self.bits.assign(words, 0)
            self.ranks.resize(words)
            bits = self.bits.span(0, words)
            for at in range(count):
                check_bound(ids[at], self.limit)
                set_bit(bits, ids[at])
            for at in range(words):
                self.ranks[at] = <int32_t>kept
                if not in_order:
                    list_bits(bits[at], at, ids + kept)
                kept += count_bits(bits[at])
        self.ids.truncate(kept)
        return 0

    cdef inline bint has(self, int32_t vertex) noexcept nogil:
        if self.bits.size():
            return (self.bits[vertex >> 6] >> (vertex & 63)) & 1
        return self.position(vertex) >= 0

    cdef inline int64_t position_of_member(self, Domain subset, int64_t at) noexcept nogil:
        if subset.ids.size() == self.ids.size():
            return at
        check_bound(self.position(subset.ids[at]), self.ids.size())
        return self.position(subset.ids[at])

    cdef inline int32_t position(self, int32_t vertex) noexcept nogil:
        """The vertex's position, or -1."""
        cdef uint64_t word, bit
        cdef uint32_t at, count = <uint32_t>self.ids.size()
        if self.bits.size():
            word = self.bits[vertex >> 6]
            bit = (<uint64_t>1) << (vertex & 63)
            return self.ranks[vertex >> 6] + count_bits(word & (bit - 1)) if word & bit else -1
        at = first_not_below(self.ids.span(0, count), 0, count, vertex)
        return <int32_t>at if at < count and self.ids[at] == vertex else -1


cdef inline Domain new_domain(int64_t limit):
    cdef Domain domain = Domain.__new__(Domain)
    domain.limit = limit
    return domain
