# How many edges use each name, per version: a tree of pages that versions share until they differ.

cdef enum:
    PAGE_BITS = 10
    PAGE_SIZE = 1 << PAGE_BITS
    SHELF_BITS = 8
    SHELF_SIZE = 1 << SHELF_BITS

ctypedef vector[uint32_t] Page
ctypedef vector[shared_ptr[Page]] Shelf


cdef class Tally:
    """An immutable count for each id. A changed copy costs only the pages that it touches."""

    cdef vector[shared_ptr[Shelf]] shelves
    cdef readonly int64_t used         # how many ids have a count
    cdef readonly int64_t text_bytes   # the size of their names

    def __getitem__(self, uint32_t name):
        cdef const uint32_t* page = self.find_page(name >> PAGE_BITS)
        return 0 if page == NULL else page[name & (PAGE_SIZE - 1)]

    def used_ids(self):
        """The ids that have a count, in order."""
        # One spare place, since the loop writes before it knows whether to keep.
        ids = empty(self.used + 1, INT32)
        cdef int32_t* out = <int32_t*>address(ids)
        cdef int64_t number, place, kept = 0
        cdef const uint32_t* page
        cdef PyThreadState* state = release_gil(self.used >> 2)
        for number in range(<int64_t>self.shelves.size() << SHELF_BITS):
            page = self.find_page(number)
            for place in range(0 if page == NULL else PAGE_SIZE):
                require(kept <= self.used)
                out[kept] = number << PAGE_BITS | place
                kept += page[place] != 0
        restore_gil(state)
        return read_only(ids[:kept])

    def with_ends(self, Index forward not None, Index backward not None, int sign, Names names):
        """A copy that counts both ends of these edges once more (sign 1) or once less (-1)."""
        cdef Tally tally = self.copy()
        if forward.edge_count > LONG_LOOP // 16:
            with nogil:
                tally.count_ends(forward, backward, sign, &names.table)
        else:
            tally.count_ends(forward, backward, sign, &names.table)
        return tally

    def with_labels(self, Index index not None, int sign, Names names):
        """The same for the edges' labels."""
        cdef Tally tally = self.copy()
        if index.label_count > LONG_LOOP // 16:
            with nogil:
                tally.count_labels(index, sign, &names.table)
        else:
            tally.count_labels(index, sign, &names.table)
        return tally

    cdef Tally copy(self):
        cdef Tally tally = Tally.__new__(Tally)
        tally.shelves, tally.used, tally.text_bytes = self.shelves, self.used, self.text_bytes
        return tally

    cdef const uint32_t* find_page(self, size_t number) noexcept nogil:
        cdef size_t place = number & (SHELF_SIZE - 1)
        if number >> SHELF_BITS >= self.shelves.size():
            return NULL
        cdef Shelf* shelf = self.shelves[number >> SHELF_BITS].get()
        if place >= shelf.size() or not shelf[0][place]:
            return NULL
        return shelf[0][place].get().data()

    cdef uint32_t* own_page(self, size_t number) except NULL nogil:
        """The page, copied first if another version shares it."""
        cdef size_t place = number & (SHELF_SIZE - 1)
        while number >> SHELF_BITS >= self.shelves.size():
            self.shelves.push_back(make_shared[Shelf]())
        cdef shared_ptr[Shelf]* holder = &self.shelves[number >> SHELF_BITS]
        if holder.use_count() > 1:
            holder[0] = make_shared[Shelf](dereference(holder[0]))
        cdef Shelf* shelf = holder.get()
        if place >= shelf.size():
            shelf.resize(place + 1)
        cdef shared_ptr[Page]* page = &shelf[0][place]
        if page.use_count() == 0:
            page[0] = make_shared[Page](<size_t>PAGE_SIZE)
        elif page.use_count() > 1:
            page[0] = make_shared[Page](dereference(page[0]))
        return page.get().data()

    cdef int count(
        self, const int32_t* ids, int64_t size, uint32_t change, const Table* names
    ) except -1 nogil:
        """Add `change`, modulo 2^32, to each id's count. Quickest for ids in order."""
        cdef int64_t position, name, number = -1, flip, used = 0, text_bytes = 0
        cdef uint32_t before
        cdef uint32_t* page = NULL
        for position in range(size):
            name = ids[position]
            require(0 <= name < names.count)
            if name >> PAGE_BITS != number:
                number = name >> PAGE_BITS
                page = self.own_page(number)
            before = page[name & (PAGE_SIZE - 1)]
            page[name & (PAGE_SIZE - 1)] = before + change
            flip = <int64_t>(before == 0) - <int64_t>(before + change == 0)
            used += flip
            text_bytes += flip * (names.offsets[name + 1] - names.offsets[name])
        self.used += used
        self.text_bytes += text_bytes
        return 0

    cdef int count_ends(
        self, Index forward, Index backward, int sign, const Table* names
    ) except -1 nogil:
        self.count(forward.keys, forward.edge_count, sign, names)
        return self.count(backward.keys, backward.edge_count, sign, names)

    cdef int count_labels(self, Index index, int sign, const Table* names) except -1 nogil:
        cdef int64_t position
        cdef const Head* head
        for position in range(index.label_count):
            head = index.heads + position
            self.count(
                <const int32_t*>&head.label, 1, sign * (head[1].first_edge - head.first_edge), names
            )
        return 0
