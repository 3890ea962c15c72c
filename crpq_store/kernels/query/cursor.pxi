# The join: a resumable depth-first enumeration that works on a chunk of candidates at a time.
#
# A step with one family walks a bag of an acyclic query, which calibration has left without dead
# ends. A step with several intersects them from the smallest set, which is Generic Join.

cdef enum:
    CHUNK = 256
    CHUNK_ROOM = CHUNK + 64
    PROBING_CHUNK = 8       # where one match is enough


# An object that the cursor's arguments keep alive.
ctypedef void* Borrowed


cdef struct Lookup:
    Borrowed family
    int32_t key         # a variable
    int32_t value       # a variable, in a test


cdef struct Unequal:
    int32_t left
    int32_t right       # bound no earlier than `left`


cdef struct Step:
    Range variables         # those that it binds
    Range sources           # lookups that all contain the value; none for a whole domain
    Range tests             # lookups made once the variables are bound
    Range unequal
    int32_t retreat         # the step to resume when this one is exhausted
    int32_t chunk
    int64_t start           # of the stretch of a whole domain
    int64_t stop
    # The state of the enumeration:
    uint32_t driver         # the source with the smallest set
    int32_t set
    int64_t progress
    bint exhausted
    int32_t taken
    int32_t count


@cython.final
cdef class Cursor:
    """Lists the rows of a join. It must not be used again after an exception.

    Steps that come after the last step of their group to bind a column only look for one match.
    The first step is confined to positions `start` to `stop` of its domain.
    """

    cdef object steps_given, domains_given
    cdef Vec[Step] steps
    cdef Vec[int32_t] bound
    cdef Vec[Lookup] lookups
    cdef Vec[Unequal] unequal
    cdef Vec[Borrowed] domains      # by variable
    cdef Vec[int32_t] values        # by variable: a position in its domain
    cdef Vec[int32_t] head
    cdef Vec[int32_t] last_column   # by variable: its column in the last step's tuples, or -1
    cdef Vec[int32_t] candidates
    cdef bint ends_in_pairs         # the last two steps are a key and its unfiltered set
    cdef bint sizes_only            # the last step's values are not wanted, only their number
    cdef int32_t depth              # -1 at the end
    cdef int32_t resume             # the step to go on with after a row

    def __init__(self, list steps, dict domains, head, int64_t start, int64_t stop):
        cdef Step step
        cdef Domain domain
        self.steps_given, self.domains_given = steps, domains
        slots = {variable: slot for slot, variable in enumerate(domains)}
        for domain in domains.values():
            self.domains.push(<void*>domain)
        self.values.assign(len(slots), 0)
        self.last_column.assign(len(slots), -1)
        self.candidates.resize(len(steps) * CHUNK_ROOM)
        for variable in head:
            self.head.push(slots[variable])
        self.resume = -1
        for depth, given in enumerate(steps):
            step.variables.start = self.bound.size()
            for variable in given.variables:
                self.bound.push(slots[variable])
            step.variables.stop = self.bound.size()
            step.sources = self.add_lookups(given.sources, slots)
            step.tests = self.add_lookups(given.tests, slots)
            step.unequal.start = self.unequal.size()
            for left, right in given.unequal:
                self.unequal.push(Unequal(slots[left], slots[right]))
            step.unequal.stop = self.unequal.size()
            step.start, step.stop = 0, len(domains[given.variables[0]])
            step.chunk = PROBING_CHUNK if given.existential else CHUNK
            step.retreat = depth - 1 if given.existential else self.resume
            if not given.existential:
                self.resume = depth
            self.steps.push(step)
        if self.resume == len(steps) - 1:
            for column, variable in enumerate(steps[self.resume].variables):
                self.last_column[slots[variable]] = column
        self.ends_in_pairs = self.resume == len(steps) - 1 > 0 and are_pairs(
            steps[self.resume - 1], steps[self.resume], head
        )
        self.steps[0].start, self.steps[0].stop = start, min(stop, self.steps[0].stop)
        self.enter(0)

    cdef Range add_lookups(self, relations, dict slots) except *:
        cdef Range added
        added.start = self.lookups.size()
        for relation in relations:
            self.lookups.push(Lookup(
                <void*><Family?>relation.family, slots[relation.key], slots[relation.variables[0]]
            ))
        added.stop = self.lookups.size()
        return added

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

    def total(self, Meter meter not None, dict weights, uint64_t modulus, uint64_t enough):
        """Sums, over the rows, the product of their vertices' weights, until it has `enough`."""
        cdef Vec[int32_t] weighted
        cdef Vec[size_t] tables
        cdef Weights table
        cdef int64_t count, alike, row, at
        cdef uint64_t product, total = 0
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
                        product = scaled(
                            product, (<uint64_t*>tables[at])[self.value(weighted[at], row)], modulus
                        )
                    total = plus(total, product, modulus)
                self.consume(count)
        return total

    cdef inline int32_t* chunk_of(self, int32_t depth) noexcept nogil:
        return self.candidates.span(depth * CHUNK_ROOM, CHUNK_ROOM)

    cdef inline int32_t cell(self, const Step* step, int32_t member, int64_t column) noexcept nogil:
        if step.variables.stop - step.variables.start == 1:
            return member
        return (<Family>self.lookups[step.driver].family).sets.cell(member, column)

    cdef inline int32_t value(self, int32_t variable, int64_t row) noexcept nogil:
        """A variable's position in one of the rows that `next_rows` found."""
        if self.last_column[variable] < 0:
            return self.values[variable]
        cdef const Step* step = &self.steps[self.depth]
        return self.cell(step, self.chunk_of(self.depth)[step.taken + row], self.last_column[variable])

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
            table = (<Family>self.lookups[step.driver].family).sets.table.span(0, 0)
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

    cdef inline void consume(self, int64_t count) noexcept nogil:
        if self.depth == self.resume:
            self.steps[self.depth].taken += count
        self.depth = self.resume

    cdef inline int64_t next_rows(self, Meter meter) except -1 nogil:
        """Moves to the next rows that differ only in the last step. Returns how many there are."""
        cdef Step* step
        while self.depth >= 0:
            step = &self.steps[self.depth]
            if step.taken == step.count:
                if step.exhausted:
                    self.depth = step.retreat
                else:
                    self.refill(meter, step)
            elif self.depth == self.steps.size() - 1:
                return step.count - step.taken if self.depth == self.resume else 1
            else:
                self.bind(step, self.chunk_of(self.depth)[step.taken])
                step.taken += 1
                self.enter(self.depth + 1)
        return 0

    cdef inline int32_t set_of(self, uint32_t lookup) noexcept nogil:
        return (<Family>self.lookups[lookup].family).of[self.values[self.lookups[lookup].key]]

    cdef inline void enter(self, int32_t depth) noexcept nogil:
        cdef Step* step = &self.steps[depth]
        cdef int64_t size, smallest = INT32_MAX + <int64_t>1
        cdef uint32_t at
        self.depth = depth
        step.taken = step.count = 0
        step.exhausted = False
        step.progress = step.start
        for at in range(step.sources.start, step.sources.stop):
            size = (<Family>self.lookups[at].family).sets.size_of(self.set_of(at))
            if size < smallest:
                smallest, step.driver, step.set = size, at, self.set_of(at)

    cdef inline void bind(self, const Step* step, int32_t member) noexcept nogil:
        cdef uint32_t at
        for at in range(step.variables.start, step.variables.stop):
            self.values[self.bound[at]] = self.cell(step, member, at - step.variables.start)

    cdef inline int refill(self, Meter meter, Step* step) except -1 nogil:
        cdef int32_t* members = self.chunk_of(self.depth)
        cdef int64_t at, count
        cdef uint32_t source
        cdef bint in_words = step.sources.stop - step.sources.start > 1 and self.all_bitmaps(step)
        if self.sizes_only and self.depth == self.resume and self.count_at_once(step):
            return meter.tick(8)
        if step.sources.start == step.sources.stop:
            count = min(step.chunk, step.stop - step.progress)
            for at in range(count):
                members[at] = <int32_t>(step.progress + at)
            step.progress += count
        elif in_words:
            count = self.read_common(meter, step, members)
        else:
            count = (<Family>self.lookups[step.driver].family).sets.read(
                step.set, &step.progress, members, step.chunk
            )
        step.exhausted = count < step.chunk
        meter.tick(4 + count)
        for source in range(step.sources.start, step.sources.stop):
            if source != step.driver and not in_words:
                meter.tick(count)
                count = keep_members(
                    (<Family>self.lookups[source].family).sets, self.set_of(source), members, count
                )
        if step.tests.start < step.tests.stop or step.unequal.start < step.unequal.stop:
            count = self.keep_passing(step, members, count)
        step.taken, step.count = 0, <int32_t>count
        return 0

    cdef inline bint all_bitmaps(self, const Step* step) noexcept nogil:
        cdef uint32_t at
        for at in range(step.sources.start, step.sources.stop):
            if not (<Family>self.lookups[at].family).sets.is_bitmap(self.set_of(at)):
                return False
        return True

    cdef inline const uint64_t* bitmap_of(self, uint32_t lookup) noexcept nogil:
        return (<Family>self.lookups[lookup].family).sets.bitmap(self.set_of(lookup))

    cdef inline int64_t read_common(self, Meter meter, Step* step, int32_t* members) except -1 nogil:
        """Like `Sets.read`, for the intersection of the step's bitmaps."""
        cdef uint64_t[64] common
        cdef const uint64_t* words
        cdef const uint64_t* so_far
        cdef int32_t* end = members
        cdef int64_t at, count, word_count = (<Family>self.lookups[step.driver].family).sets.word_count
        cdef uint64_t occupied = 0
        cdef uint32_t source
        while step.progress < word_count and end - members < step.chunk:
            count = min(word_count - step.progress, <int64_t>64)
            meter.tick(count)
            so_far = self.bitmap_of(step.sources.start) + step.progress
            for source in range(step.sources.start + 1, step.sources.stop):
                words, occupied = self.bitmap_of(source) + step.progress, 0
                for at in range(count - 1, -1, -1):
                    common[at] = so_far[at] & words[at]
                    occupied = 2 * occupied + (common[at] != 0)
                so_far = common
            while occupied and end - members < step.chunk:
                at = lowest_bit(occupied)
                end = list_bits(common[at], step.progress + at, end)
                occupied &= occupied - 1
            step.progress += lowest_bit(occupied) if occupied else count
        return end - members

    cdef inline bint count_at_once(self, Step* step) noexcept nogil:
        """Counts a bitmap less the vertices that `!=` rules out, without reading it."""
        cdef uint32_t at, earlier
        cdef int32_t position
        if step.sources.stop - step.sources.start != 1 or not is_simple(step):
            return False
        if not (<Family>self.lookups[step.driver].family).sets.is_bitmap(step.set):
            return False
        step.count = <int32_t>(<Family>self.lookups[step.driver].family).sets.size_of(step.set)
        for at in range(step.unequal.start, step.unequal.stop):
            position = self.ruled_out(at)
            for earlier in range(step.unequal.start, at):
                if self.ruled_out(earlier) == position:
                    position = -1
            if position >= 0:
                step.count -= (<Family>self.lookups[step.driver].family).sets.has(step.set, position)
        step.exhausted = True
        return True

    cdef inline int32_t ruled_out(self, uint32_t number) noexcept nogil:
        """The position in a step's domain that one of its inequalities forbids, or -1."""
        cdef Unequal pair = self.unequal[number]
        return (<Domain>self.domains[pair.right]).position(self.vertex(pair.left))

    cdef inline int64_t keep_passing(
        self, const Step* step, int32_t* members, int64_t count
    ) noexcept nogil:
        cdef int64_t at, kept = 0
        cdef uint32_t number
        cdef int32_t position
        if not is_simple(step):
            for at in range(count):
                self.bind(step, members[at])
                members[kept] = members[at]
                kept += self.passes(step)
            return kept
        for number in range(step.unequal.start, step.unequal.stop):
            position, kept = self.ruled_out(number), 0
            for at in range(count):
                members[kept] = members[at]
                kept += members[at] != position
            count = kept
        return count

    cdef inline bint passes(self, const Step* step) noexcept nogil:
        cdef uint32_t at
        cdef Unequal pair
        for at in range(step.tests.start, step.tests.stop):
            if not (<Family>self.lookups[at].family).sets.has(
                self.set_of(at), self.values[self.lookups[at].value]
            ):
                return False
        for at in range(step.unequal.start, step.unequal.stop):
            pair = self.unequal[at]
            if self.vertex(pair.left) == self.vertex(pair.right):
                return False
        return True

    cdef inline int32_t vertex(self, int32_t variable) noexcept nogil:
        return (<Domain>self.domains[variable]).ids[self.values[variable]]


cdef bint are_pairs(keys, values, head) except -1:
    if len(values.sources) != 1 or values.tests or values.unequal:
        return False
    return len(values.variables) == 1 and keys.variables == (values.sources[0].key,) and (
        keys.variables[0] in head and values.variables[0] in head
    )


cdef inline bint is_simple(const Step* step) noexcept nogil:
    """Whether the step binds one variable and has no test but inequalities."""
    return step.variables.stop - step.variables.start == 1 and step.tests.start == step.tests.stop


cdef inline int64_t keep_members(
    Sets sets, int32_t number, int32_t* members, int64_t count
) noexcept nogil:
    cdef int64_t at, kept = 0
    for at in range(count):
        members[kept] = members[at]
        kept += sets.has(number, members[at])
    return kept
