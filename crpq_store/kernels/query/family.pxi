# A set of tuples for each vertex of a domain, and how such sets travel through a bag.

@cython.final
cdef class Family:
    """A relation, factorised: key k, a position in a domain, has the tuples of set `of[k]`."""

    cdef Sets sets
    cdef Vec[int32_t] of

    @staticmethod
    def singletons(Meter meter not None, Domain domain not None, Domain chosen not None, bint bitmaps):
        """Each chosen vertex with the set of itself alone."""
        cdef Family family = new_family(Sets.__new__(Sets), domain.ids.size())
        cdef int32_t at
        with nogil:
            meter.tick(domain.ids.size())
            family.sets.start(domain.ids.size(), 1, bitmaps)
            for at in range(domain.ids.size()):
                if chosen.has(domain.ids[at]):
                    family.of[at] = at
        return family

    def pull(
        self, Meter meter not None, Quota quota not None, Product product not None,
        Domain sources not None, Domain wanted not None, Domain targets not None,
    ):
        """Gives each wanted source the union of the sets of the targets that it reaches.

        This family is keyed by `targets`, and the result by `sources`, which include `wanted`.
        """
        cdef Family pulled = new_family(self.sets, sources.ids.size())
        cdef Vec[uint8_t] needed
        cdef Vec[int32_t] held, inputs
        cdef int64_t node, at, count, first_source = product.first_source()
        cdef int32_t position, number
        with nogil:
            product.mark_below(meter, wanted, &needed)
            meter.tick(product.node_count() + product.edges.size())
            held.resize(product.node_count())
            for node in range(product.targets.size()):
                position = targets.position(product.targets[node])
                held[node] = self.of[position] if position >= 0 else EMPTY
            for node in range(product.targets.size(), product.node_count()):
                if not needed[node]:
                    continue
                inputs.resize(product.offsets[node + 1] - product.offsets[node])
                count, number = 0, EMPTY
                for at in range(product.offsets[node], product.offsets[node + 1]):
                    number = held[product.edges[at]]
                    if number == HEAVY:
                        break
                    inputs[count] = number
                    count += number != EMPTY
                if number != HEAVY and count == 1:
                    number = inputs[0]
                elif number != HEAVY and count:
                    number = self.sets.unite(meter, quota, inputs.span(0, count), count)
                held[node] = number
                if node >= first_source:
                    pulled.of[sources.position(product.sources[node - first_source])] = number
        return pulled

    def times(self, Meter meter not None, Quota quota not None, Family other not None):
        """Key by key, every tuple of this family followed by every tuple of the other."""
        cdef Family both = new_family(Sets.__new__(Sets), self.of.size())
        cdef IntMap products, tuples
        cdef Vec[int32_t] members, left, right, numbers
        cdef Vec[int64_t] starts
        cdef int64_t key, at, cost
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
                            meter.tick(4 * right.size())
                            both.add_pairs(&tuples, self.sets, left[at], other.sets, &right, &members)
                    starts.push(members.size())
                both.of[key] = product
            # Only now is the universe known, and with it the size of a bitmap.
            both.sets.start(tuples.count, self.sets.width + other.sets.width, self.sets.bitmaps)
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
