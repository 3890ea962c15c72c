# The two uses of an enumeration: listing a join's rows, and counting them.

@cython.final
cdef class Cursor(Enumeration):
    cdef Vec[int32_t] head
    cdef bint ends_in_pairs         # the last two steps are a key and its unfiltered set

    def __init__(self, list steps, dict domains, head, int64_t start, int64_t stop):
        Enumeration.__init__(self, steps, domains, start, stop)
        slots = {variable: slot for slot, variable in enumerate(domains)}
        for variable in head:
            self.head.push(slots[variable])
        if self.resume == len(steps) - 1 > 0:
            self.ends_in_pairs = are_pairs(steps[self.resume - 1], steps[self.resume], head)

    def fill(self, Meter meter not None, columns, int64_t rows):
        """Writes up to `rows` rows of vertices to the columns. Fewer means that none is left."""
        cdef Vec[size_t] targets
        cdef int64_t count, column, written = 0
        open_columns(&targets, columns, rows, True)
        with nogil:
            while written < rows:
                count = min(self.next_rows(meter), rows - written)
                if not count:
                    break
                meter.tick(count * self.head.size())
                for column in range(self.head.size()):
                    self.write(<int32_t*>targets[column] + written, self.head[column], count)
                written += count
                self.consume(count)
                if self.ends_in_pairs:
                    written += self.write_pairs(meter, &targets, written, rows - written)
        return written

    cdef inline void write(self, int32_t* out, int32_t variable, int64_t count) noexcept nogil:
        cdef const int32_t* vertices = (<Domain>self.domains[variable]).ids.span(0, 0)
        cdef const Step* step = &self.steps[self.depth]
        cdef const int32_t* members = self.chunk_of(self.depth) + step.taken
        cdef const int32_t* table
        cdef int64_t row, width = step.variables.stop - step.variables.start
        cdef int32_t vertex
        if self.last_column[variable] < 0:
            vertex = vertices[self.values[variable]]
            for row in range(count):
                out[row] = vertex
        elif width == 1:
            for row in range(count):
                out[row] = vertices[members[row]]
        else:
            table = (<Sets>self.lookups[step.driver].sets).table.span(0, 0)
            table += self.last_column[variable]
            for row in range(count):
                out[row] = vertices[table[members[row] * width]]

    cdef int64_t write_pairs(
        self, Meter meter, Vec[size_t]* targets, int64_t start, int64_t room
    ) except -1 nogil:
        """Between two keys, writes whole sets for as many of the chunk's next keys as fit."""
        cdef Step* last = &self.steps[self.depth]
        cdef Step* keys = last - 1
        cdef Lookup lookup = self.lookups[last.driver]
        cdef int32_t* key_column = NULL
        cdef int32_t* value_column = NULL
        cdef int64_t column, written = 0
        if not last.exhausted or last.taken < last.count:
            return 0
        for column in range(self.head.size()):
            if self.head[column] == lookup.key:
                key_column = <int32_t*>targets[0][column] + start
            elif self.head[column] == lookup.value:
                value_column = <int32_t*>targets[0][column] + start
        keys.taken += (<Family>lookup.family).spell_pairs(
            meter, self.chunk_of(self.depth - 1) + keys.taken, keys.count - keys.taken,
            <Domain>self.domains[lookup.key], <Domain>self.domains[lookup.value],
            key_column, value_column, room, &written,
        )
        for column in range(self.head.size()):
            if self.head[column] != lookup.key and self.head[column] != lookup.value:
                meter.tick(written)
                self.write(<int32_t*>targets[0][column] + start, self.head[column], written)
        return written


cdef bint are_pairs(keys, values, head) except -1:
    if len(values.sources) != 1 or values.tests or values.unequal:
        return False
    return len(values.variables) == 1 and keys.variables == (values.sources[0].key,) and (
        keys.variables[0] in head and values.variables[0] in head
    )


@cython.final
cdef class Counter(Enumeration):
    def __init__(self, list steps, dict domains):
        Enumeration.__init__(self, steps, domains, 0, INT32_MAX)

    def total(self, Meter meter not None, dict weights, uint64_t modulus, uint64_t enough):
        """Sums, over the rows, the product of their vertices' weights, until it has `enough`."""
        cdef Vec[int32_t] weighted
        cdef Vec[size_t] tables
        cdef Weights table
        cdef int64_t count, alike, row, at
        cdef uint64_t weight, product, total = 0
        for slot, variable in enumerate(self.domains_given):
            table = weights.get(variable)
            if table is not None:
                weighted.push(slot)
                tables.push(<size_t>table.of.span(0, table.of.size()))
        self.sizes_only = self.resume == self.steps.size() - 1
        for at in range(weighted.size()):
            self.sizes_only &= self.last_column[weighted[at]] < 0
        with nogil:
            while total < enough:
                count = self.next_rows(meter)
                if not count:
                    break
                alike = count if self.sizes_only else 1
                meter.tick(count // alike * weighted.size())
                for row in range(count // alike):
                    product = alike
                    for at in range(weighted.size()):
                        weight = (<uint64_t*>tables[at])[self.value(weighted[at], row)]
                        product = scaled(product, weight, modulus)
                    total = plus(total, product, modulus)
                self.consume(count)
        return total

    cdef inline int32_t value(self, int32_t variable, int64_t row) noexcept nogil:
        """A variable's position in one of the rows that `next_rows` found."""
        if self.last_column[variable] < 0:
            return self.values[variable]
        cdef const Step* step = &self.steps[self.depth]
        cdef int32_t member = self.chunk_of(self.depth)[step.taken + row]
        return self.cell(step, member, self.last_column[variable])
