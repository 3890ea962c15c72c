# A set of tuples for each vertex of a domain, and how such sets travel through a bag.

@cython.final
cdef class Family:
    """A relation, factorised: key k, a position in a domain, has the tuples of set `of[k]`."""

    cdef Sets sets
    cdef Vec[int32_t] of

    @staticmethod
    def singletons(
        Meter meter not None, Domain domain not None, Domain chosen not None, int64_t bitmap_words
    ):
        """Each chosen vertex with the set of itself alone."""
        cdef Family family = new_family(Sets.__new__(Sets), domain.ids.size())
        cdef int64_t at, position
        with nogil:
            meter.tick(domain.ids.size())
            family.sets.start(domain.ids.size(), 1, bitmap_words)
            for at in range(chosen.ids.size()):
                position = domain.position_of_member(chosen, at)
                family.of[position] = <int32_t>position
        return family

    def pull(
        self, Meter meter not None, Quota quota not None, Product product not None,
        Domain sources not None, Domain wanted not None, Domain targets not None, bint at_root,
    ):
        """Gives each wanted source the union of the sets of the targets that it reaches.

        This family is keyed by `targets`, and the result by `sources`, which include `wanted`.
        At the root each member that reaches a source is a row, which earns the quota more work.
        """
        cdef Family pulled = new_family(self.sets, sources.ids.size())
        cdef Vec[uint8_t] needed
        cdef Vec[int32_t] held, inputs
        cdef int64_t node, at, count, rows, first_source = product.first_source()
        cdef const int32_t* offsets = product.offsets.span(0, product.node_count() + 1)
        cdef int32_t number
        with nogil:
            product.mark_below(meter, wanted, &needed)
            meter.tick(product.node_count() + product.edges.size())
            held.assign(product.node_count(), EMPTY)
            for at in range(targets.ids.size()):
                held[product.targets.position_of_member(targets, at)] = self.of[at]
            for node in range(product.targets.ids.size(), product.node_count()):
                if not needed[node]:
                    continue
                if offsets[node + 1] - offsets[node] == 1:
                    held[node] = held[product.edges[offsets[node]]]
                    continue
                inputs.resize(offsets[node + 1] - offsets[node])
                count, number = 0, EMPTY
                for at in range(offsets[node], offsets[node + 1]):
                    inputs[count] = held[product.edges[at]]
                    number = min(number, inputs[count])
                    count += inputs[count] >= 0
                if number == HEAVY or count < 2:
                    held[node] = inputs[0] if count and number != HEAVY else number
                    continue
                held[node] = self.sets.unite(meter, quota, inputs.span(0, count), count)
                if held[node] == HEAVY and at_root and quota.per_row:
                    rows = self.rows_so_far(meter, product, &held, &needed)
                    quota.earn(rows, product.edges.size())
                    held[node] = self.sets.unite(meter, quota, inputs.span(0, count), count)
            for at in range(sources.ids.size()):
                pulled.of[at] = held[first_source + product.sources.position_of_member(sources, at)]
        return pulled

    cdef int64_t rows_so_far(
        self, Meter meter, Product product, Vec[int32_t]* held, Vec[uint8_t]* needed
    ) except -1 nogil:
        """A source has at least as many rows as the largest set among its children."""
        cdef int64_t node, at, largest, rows = 0
        meter.tick(product.edges.size())
        for node in range(product.first_source(), product.node_count()):
            largest = 0
            for at in range(product.offsets[node], product.offsets[node + 1]):
                largest = max(largest, self.sets.size_of(held[0][product.edges[at]]))
            rows += largest * needed[0][node]
        return rows

    def times(self, Meter meter not None, Quota quota not None, Family other not None):
        """Key by key, every tuple of this family followed by every tuple of the other."""
        cdef Family both = new_family(Sets.__new__(Sets), self.of.size())
        cdef IntMap products, tuples
        cdef Vec[int32_t] members, left, right, numbers
        cdef Vec[int64_t] starts
        cdef int64_t key, at, cost, width = self.sets.width + other.sets.width
        cdef int32_t mine, theirs, product
        with nogil:
            meter.tick(self.of.size())
            starts.push(0)
            for key in range(self.of.size()):
                mine, theirs = self.of[key], other.of[key]
                if mine == EMPTY or theirs == EMPTY:
                    continue
                if mine == HEAVY or theirs == HEAVY:
                    both.of[key] = HEAVY
                    continue
                product = products.intern(pair_of(mine, theirs), <int32_t>numbers.size())
                if product == numbers.size():
                    cost = self.sets.size_of(mine) * other.sets.size_of(theirs)
                    numbers.push(EMPTY if quota.allows(cost, 1) else HEAVY)
                    if numbers.back() != HEAVY:
                        self.sets.list_members(mine, &left)
                        other.sets.list_members(theirs, &right)
                        for at in range(left.size()):
                            meter.tick((2 + width) * right.size())
                            both.add_pairs(
                                &tuples, self.sets, left[at], other.sets, &right, &members
                            )
                    starts.push(members.size())
                both.of[key] = product
            # Only now is the universe known, and with it the size of a bitmap.
            both.sets.start(tuples.count, width, self.sets.bitmap_words)
            meter.tick(members.size())
            for at in range(numbers.size()):
                if numbers[at] != HEAVY:
                    cost = starts[at + 1] - starts[at]
                    numbers[at] = both.sets.add(members.span(starts[at], cost), cost)
            for key in range(self.of.size()):
                if both.of[key] >= 0:
                    both.of[key] = numbers[both.of[key]]
        return both

    cdef inline int add_pairs(
        self, IntMap* tuples, Sets left, int32_t first, Sets right, Vec[int32_t]* seconds,
        Vec[int32_t]* members,
    ) except -1 nogil:
        cdef int64_t at, column, known
        cdef int32_t second
        for at in range(seconds.size()):
            second, known = seconds[0][at], tuples.count
            if known >= INT32_MAX:
                too_many()
            members.push(tuples.intern(pair_of(first, second), <int32_t>known))
            if tuples.count > known:
                for column in range(left.width):
                    self.sets.table.push(left.cell(first, column))
                for column in range(right.width):
                    self.sets.table.push(right.cell(second, column))
        return 0

    def take_heavy(self, Meter meter not None, Domain keys not None):
        """Empties the heavy keys. Returns them, the number of light keys, and their rows."""
        cdef Domain heavy = new_domain(keys.limit)
        cdef int64_t key, light = 0, rows = 0
        with nogil:
            meter.tick(self.of.size())
            for key in range(self.of.size()):
                if self.of[key] == HEAVY:
                    self.of[key] = EMPTY
                    heavy.ids.push(keys.ids[key])
                light += self.of[key] != EMPTY
                rows += self.sets.size_of(self.of[key])
            heavy.seal(meter)
        return heavy, light, rows

    cdef int64_t spell_pairs(
        self, Meter meter, const int32_t* keys, int64_t count, Domain key_domain,
        Domain value_domain, int32_t* key_column, int32_t* value_column, int64_t room,
        int64_t* written,
    ) except -1 nogil:
        """Writes the rows of as many keys as fit, as vertices, and returns how many keys."""
        cdef const int32_t* vertices = value_domain.ids.span(0, self.sets.universe)
        cdef const int32_t* members
        cdef int64_t at, row, size, progress, start = 0
        cdef int32_t number, key, previous = EMPTY
        for at in range(count):
            number, key = self.of[keys[at]], key_domain.ids[keys[at]]
            size, progress = self.sets.size_of(number), 0
            if start + size >= room:
                return at
            meter.tick(1 + 2 * size)
            if number == previous:
                memcpy(value_column + start, value_column + start - size, size * 4)
            else:
                members = value_column + start
                if size > 1 and not self.sets.is_bitmap(number):
                    members = self.sets.list(number)
                else:
                    self.sets.read(number, &progress, value_column + start, size)
                for row in range(size):
                    check_bound(members[row], self.sets.universe)
                    value_column[start + row] = vertices[members[row]]
            for row in range(start, start + size):
                key_column[row] = key
            previous = number
            written[0] = start = start + size
        return count

    def sort(self, Meter meter not None):
        """Prepares for the membership tests of a cyclic join."""
        with nogil:
            self.sets.sort(meter)


cdef inline uint64_t pair_of(int32_t first, int32_t second) noexcept nogil:
    return (<uint64_t>first) << 32 | <uint32_t>second


cdef Family new_family(Sets sets, int64_t keys):
    cdef Family family = Family.__new__(Family)
    family.sets = sets
    with nogil:
        family.of.assign(keys, EMPTY)
    return family
