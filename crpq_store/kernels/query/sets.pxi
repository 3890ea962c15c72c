# Shared, immutable sets of tuples, and their capped union.

# A set is named by a number. One below the universe is the set of just that member.
cdef enum:
    EMPTY = -1
    HEAVY = -2      # not computed: it has more members than the round's threshold


cdef struct StoredSet:
    int64_t start       # in `words` if the set is dense, otherwise in `items`
    int32_t size
    uint32_t stamp      # the last union that met it


@cython.final
cdef class Quota:
    """What one round may spend: `threshold` on each input, and `spare` on whatever comes first.

    A set of at most `threshold` members is always computed, which gives OSPG its bound. The spare
    work lets ordinary data, where few sets are large, finish in the first round, and so does
    the work `per_row` that is earned by rows which the answer is known to have.
    """

    cdef int64_t threshold
    cdef int64_t spare
    cdef int64_t per_row
    cdef int64_t rows

    def __init__(self, threshold, spare, per_row=0):
        self.per_row = per_row
        self.threshold = min(threshold, INT32_MAX)
        self.spare = min(spare, 1 << 60)

    cdef void earn(self, int64_t rows, int64_t cost_of_counting) noexcept nogil:
        cdef int64_t earned = min(rows - self.rows, <int64_t>1 << 50) * self.per_row
        self.spare += earned
        self.rows = rows
        if earned < cost_of_counting:
            self.per_row = 0

    cdef inline bint allows(self, int64_t cost, int64_t inputs) noexcept nogil:
        if cost <= self.threshold * inputs:
            return True
        if cost > self.spare:
            return False
        self.spare -= cost
        return True


@cython.final
cdef class Sets:
    """Sets over a universe of tuples. Large ones are bitmaps, which unite 64 members at a time.

    Member m is the tuple `table[m * width : (m + 1) * width]` of positions in domains. Without a
    table it is the single position m.
    """

    cdef int64_t universe
    cdef int64_t width
    cdef Vec[int32_t] table
    cdef int64_t word_count
    cdef int64_t dense_size
    cdef int64_t bitmap_words   # a set is a bitmap if that costs at most this many words a member
    cdef Vec[StoredSet] stored
    cdef Vec[int32_t] items
    cdef Vec[uint64_t] words
    cdef Vec[uint32_t] seen     # by member: the last union that met it
    cdef uint32_t stamp

    cdef int start(self, int64_t universe, int64_t width, int64_t bitmap_words) except -1 nogil:
        self.universe, self.width, self.bitmap_words = universe, width, bitmap_words
        self.word_count = universe // 64 + 1
        self.dense_size = max(2, self.word_count // bitmap_words) if bitmap_words else universe + 1
        return 0

    cdef inline int64_t size_of(self, int32_t number) noexcept nogil:
        if number < self.universe:
            return number >= 0
        return self.stored[number - self.universe].size

    cdef inline bint is_bitmap(self, int32_t number) noexcept nogil:
        return number >= self.universe and self.size_of(number) >= self.dense_size

    cdef inline const uint64_t* bitmap(self, int32_t number) noexcept nogil:
        return self.words.span(self.stored[number - self.universe].start, self.word_count)

    cdef inline const int32_t* list(self, int32_t number) noexcept nogil:
        return self.items.span(self.stored[number - self.universe].start, self.size_of(number))

    cdef inline int32_t cell(self, int32_t member, int64_t column) noexcept nogil:
        return member if self.width == 1 else self.table[member * self.width + column]

    cdef inline bint has(self, int32_t number, int32_t member) noexcept nogil:
        """Membership. A set that is no bitmap needs `sort` first."""
        if number < self.universe:
            return number == member
        cdef const StoredSet* found = &self.stored[number - self.universe]
        if found.size >= self.dense_size:
            return has_bit(self.bitmap(number), member)
        cdef const int32_t* items = self.list(number)
        cdef uint32_t at = first_not_below(items, 0, found.size, member)
        return at < <uint32_t>found.size and items[at] == member

    cdef inline int64_t read(
        self, int32_t number, int64_t* progress, int32_t* out, int64_t wanted
    ) noexcept nogil:
        """Writes the next `wanted` members or up to 63 more; fewer only at the set's end."""
        cdef int64_t count
        if number < self.universe:
            out[0] = number
            count = number >= 0 and progress[0] == 0
            progress[0] = 1
            return count
        cdef const StoredSet* found = &self.stored[number - self.universe]
        cdef int32_t* end = out
        if found.size < self.dense_size:
            count = min(wanted, found.size - progress[0])
            memcpy(out, self.items.span(found.start + progress[0], count), count * 4)
            progress[0] += count
            return count
        cdef const uint64_t* words = self.bitmap(number)
        cdef int64_t at = progress[0]
        while at < self.word_count and end - out < wanted:
            end = list_bits(words[at], at, end)
            at += 1
        progress[0] = at
        return end - out

    cdef int list_members(self, int32_t number, Vec[int32_t]* members) except -1 nogil:
        cdef int64_t progress = 0, size = self.size_of(number)
        members.resize(size + 1)
        self.read(number, &progress, members.span(0, size + 1), size)
        members.truncate(size)
        return 0

    cdef int sort(self, Meter meter) except -1 nogil:
        cdef int64_t at
        for at in range(self.stored.size()):
            if self.stored[at].size < self.dense_size:
                meter.tick(4 * self.stored[at].size)
                self.items.sort(self.stored[at].start, self.stored[at].size)
        return 0

    cdef int32_t add(self, const int32_t* members, int64_t size) except -3 nogil:
        """Stores distinct members that lie outside this object's own memory."""
        if size < 2:
            return members[0] if size else EMPTY
        memcpy(self.items.extend(size), members, size * 4)
        return self.keep_list(self.items.size() - size)

    cdef int32_t keep_list(self, int64_t start) except -3 nogil:
        cdef int64_t at, size = self.items.size() - start
        if size < self.dense_size:
            return self.keep(start, size)
        cdef uint64_t* words = self.new_bitmap()
        for at in range(start, start + size):
            set_bit(words, self.items[at])
        self.items.truncate(start)
        return self.keep(self.words.size() - self.word_count, size)

    cdef inline int32_t keep(self, int64_t start, int64_t size) except -3 nogil:
        if self.universe + self.stored.size() >= INT32_MAX:
            too_many()
        self.stored.push(StoredSet(start, <int32_t>size, 0))
        return <int32_t>(self.universe + self.stored.size() - 1)

    cdef inline uint64_t* new_bitmap(self) except NULL nogil:
        return <uint64_t*>memset(self.words.extend(self.word_count), 0, self.word_count * 8)

    cdef int32_t unite(
        self, Meter meter, Quota quota, int32_t* inputs, int64_t count
    ) except -3 nogil:
        """The union of sets that are neither empty nor heavy. It may be one of them, uncopied."""
        cdef int64_t at, place, distinct = 0, cost = 0, largest_size = 1
        cdef int32_t number, largest = inputs[0]
        cdef StoredSet* found
        if self.stamp == UINT32_MAX:
            too_many()
        self.stamp += 1
        for at in range(count):
            number = inputs[at]
            if number < self.universe:
                cost += 1
            else:
                found = &self.stored[number - self.universe]
                if found.stamp == self.stamp:
                    continue
                found.stamp = self.stamp
                cost += min(self.word_count, found.size) if self.is_bitmap(number) else found.size
                if found.size < self.dense_size:
                    for place in range(0, min(found.size, 128), 16):
                        prefetch(self.list(number) + place)
                if found.size > largest_size:
                    largest, largest_size = number, found.size
            inputs[distinct] = number
            distinct += 1
        if distinct == 1 or largest_size == self.universe:
            return largest
        if not quota.allows(cost, count):
            return HEAVY
        meter.tick(cost)
        if largest_size >= self.dense_size:
            return self.unite_bitmaps(inputs, distinct, largest)
        return self.unite_lists(inputs, distinct, largest, cost)

    cdef int32_t unite_lists(
        self, const int32_t* inputs, int64_t count, int32_t largest, int64_t total
    ) except -3 nogil:
        cdef int64_t at, place, length, size = 0, start = self.items.size()
        cdef int32_t* out = self.items.extend(min(total, self.universe) + 1)
        if not self.seen.size():
            self.seen.assign(self.universe, 0)
        cdef uint32_t* seen = self.seen.span(0, self.universe)
        cdef uint32_t stamp = self.stamp
        cdef int32_t member
        cdef const int32_t* members
        for at in range(count):
            members, length = inputs + at, self.size_of(inputs[at])
            if length > 1:
                members = self.list(inputs[at])
            for place in range(length):
                member = out[size] = members[place]
                check_bound(member, self.universe)
                size += seen[member] != stamp
                seen[member] = stamp
        if size == self.size_of(largest):
            self.items.truncate(start)
            return largest
        self.items.truncate(start + size)
        return self.keep_list(start)

    cdef int32_t unite_bitmaps(
        self, const int32_t* inputs, int64_t count, int32_t largest
    ) except -3 nogil:
        cdef int64_t at, place, size = 0, word_count = self.word_count, start = self.words.size()
        cdef uint64_t* out = self.new_bitmap()
        cdef const uint64_t* words
        cdef StoredSet found
        for at in range(count):
            if inputs[at] < self.universe:
                set_bit(out, inputs[at])
                continue
            found = self.stored[inputs[at] - self.universe]
            if found.size >= self.dense_size:
                words = self.words.span(found.start, word_count)
                for place in range(word_count):
                    out[place] |= words[place]
            else:
                for place in range(found.start, found.start + found.size):
                    set_bit(out, self.items[place])
        for place in range(word_count):
            size += count_bits(out[place])
        if size == self.size_of(largest):
            self.words.truncate(start)
            return largest
        return self.keep(start, size)
