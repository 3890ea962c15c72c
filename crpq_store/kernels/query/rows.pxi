# Rows spelled out: to give a relation another key, and to drop repeats from an answer.

def regroup(
    Meter meter not None, list pieces, int64_t key_count, int64_t value_count, int64_t bitmap_words
):
    """Merges disjoint pieces of one relation into a family with a new key.

    A piece is a family and, for its key and then each column of its tuples, a place in the new
    row. Place 0 is the new key. `value_count` is the size of place 1's domain.
    """
    cdef int64_t key, at, width = len(pieces[0][1]) - 1
    cdef Family grouped = new_family(Sets.__new__(Sets), key_count)
    cdef Vec[int32_t] keys, cells, places, members
    cdef Vec[int64_t] ends
    cdef Family family
    for family, targets in pieces:
        places.truncate(0)
        for place in targets:
            places.push(place)
        with nogil:
            spell_out(meter, family, &places, &keys, &cells)
    with nogil:
        if width > 1 and keys.size() >= INT32_MAX:
            too_many()
        meter.tick(key_count + 2 * keys.size())
        ends.assign(key_count + 1, 0)
        members.resize(keys.size())
        for at in range(keys.size()):
            ends[keys[at]] += 1
        for key in range(key_count):
            ends[key + 1] += ends[key]
        for at in range(keys.size() - 1, -1, -1):
            ends[keys[at]] -= 1
            members[ends[keys[at]]] = cells[at] if width == 1 else <int32_t>at
        grouped.sets.start(value_count if width == 1 else keys.size(), width, bitmap_words)
        if width > 1:
            grouped.sets.table.swap(cells)
        for key in range(key_count):
            at = ends[key + 1] - ends[key]
            meter.tick(at)
            grouped.of[key] = grouped.sets.add(members.span(ends[key], at), at)
    return grouped


cdef int spell_out(
    Meter meter, Family family, Vec[int32_t]* places, Vec[int32_t]* keys, Vec[int32_t]* cells
) except -1 nogil:
    cdef Vec[int32_t] members, row
    cdef int64_t key, at, column, width = family.sets.width
    row.resize(width + 1)
    for key in range(family.of.size()):
        meter.tick(1 + width * family.sets.size_of(family.of[key]))
        family.sets.list_members(family.of[key], &members)
        row[places[0][0]] = <int32_t>key
        for at in range(members.size()):
            for column in range(width):
                row[places[0][column + 1]] = family.sets.cell(members[at], column)
            keys.push(row[0])
            for column in range(width):
                cells.push(row[column + 1])
    return 0


cdef int open_columns(Vec[size_t]* cells, columns, int64_t rows, bint writable) except -1:
    cells.truncate(0)
    for column in columns:
        cells.push(<size_t>cells_of(column, rows, writable))
    return 0


@cython.final
cdef class RowSet:
    """Distinct rows of vertices, in order of arrival."""

    cdef int64_t width
    cdef int64_t count
    cdef Vec[int32_t] cells
    cdef Vec[int32_t] slots     # a row's number, or -1

    def __init__(self, int64_t width):
        self.width = width

    def __len__(self):
        return self.count

    def add(self, Meter meter not None, columns, int64_t rows):
        cdef Vec[size_t] sources
        cdef int64_t row, column, slot
        cdef int32_t* fresh
        open_columns(&sources, columns, rows, False)
        with nogil:
            for row in range(rows):
                meter.tick(4 + self.width)
                if 2 * self.count >= self.slots.size():
                    self.grow(meter)
                fresh = self.cells.extend(self.width)
                for column in range(self.width):
                    fresh[column] = (<int32_t*>sources[column])[row]
                slot = self.probe(fresh)
                if self.slots[slot] < 0:
                    self.slots[slot] = <int32_t>self.count
                    self.count += 1
                self.cells.truncate(self.count * self.width)

    def copy_to(self, Meter meter not None, columns, int64_t start, int64_t rows):
        """Writes `rows` rows, from number `start` on, to the top of the columns."""
        cdef Vec[size_t] targets
        cdef const int32_t* cells
        cdef int64_t row, column
        open_columns(&targets, columns, rows, True)
        with nogil:
            for row in range(min(rows, self.count - start)):
                meter.tick(self.width)
                cells = self.cells.span((start + row) * self.width, self.width)
                for column in range(self.width):
                    (<int32_t*>targets[column])[row] = cells[column]

    cdef inline int64_t probe(self, const int32_t* row) noexcept nogil:
        cdef uint64_t code = 0
        cdef int64_t column, slot, mask = self.slots.size() - 1
        for column in range(self.width):
            code = scramble(code << 24 ^ <uint32_t>row[column])
        slot = code & mask
        while self.slots[slot] >= 0 and not self.is_row(self.slots[slot], row):
            slot = (slot + 1) & mask
        return slot

    cdef inline bint is_row(self, int64_t number, const int32_t* row) noexcept nogil:
        cdef int64_t column
        for column in range(self.width):
            if self.cells[number * self.width + column] != row[column]:
                return False
        return True

    cdef int grow(self, Meter meter) except -1 nogil:
        cdef int64_t row, size = max(64, 2 * self.slots.size())
        if size > INT32_MAX:
            too_many()
        self.slots.release()
        self.slots.assign(size, -1)
        for row in range(self.count):
            meter.tick(2)
            self.slots[self.probe(self.cells.span(row * self.width, self.width))] = <int32_t>row
        return 0
