# Counting a factorised answer without listing it.
#
# Arithmetic is modulo a number below 2**32 or, with modulus 0, exact until it sticks at
# 2**64 - 1. A count that sticks is put together from several moduli.

SATURATED = UINT64_MAX


cdef inline uint64_t plus(uint64_t left, uint64_t right, uint64_t modulus) noexcept nogil:
    if modulus:
        return (left + right) % modulus
    return UINT64_MAX if left > UINT64_MAX - right else left + right


cdef inline uint64_t scaled(uint64_t left, uint64_t right, uint64_t modulus) noexcept nogil:
    if modulus:
        return left * right % modulus
    if (left | right) >> 32 and right and left > UINT64_MAX // right:
        return UINT64_MAX
    return left * right


@cython.final
cdef class Weights:
    """For each vertex of a domain, in how many ways the bags that hang from it can be filled."""

    cdef Vec[uint64_t] of
    cdef uint64_t modulus

    def __init__(self, Meter meter not None, int64_t size, uint64_t modulus):
        meter.tick(size)
        self.modulus = modulus
        with nogil:
            self.of.assign(size, 1)

    def absorb(self, Meter meter not None, Family family not None, list below):
        """Multiplies in a bag. `below` has the weights, or None, of each column of its tuples."""
        cdef Sets sets = family.sets
        cdef Vec[uint64_t] of_member, of_set
        cdef Vec[uint8_t] known
        cdef Vec[int32_t] members
        cdef Weights weights
        cdef int64_t column, at, key, stored
        cdef int32_t number
        cdef uint64_t total
        for column, weights in enumerate(below):
            if weights is None:
                continue
            with nogil:
                meter.tick(sets.universe)
                if not of_member.size():
                    of_member.assign(sets.universe, 1)
                for at in range(sets.universe):
                    total = weights.of[sets.cell(<int32_t>at, column)]
                    of_member[at] = scaled(of_member[at], total, self.modulus)
        with nogil:
            meter.tick(self.of.size())
            if of_member.size():
                of_set.assign(sets.stored.size(), 0)
                known.assign(sets.stored.size(), 0)
            for key in range(self.of.size()):
                number = family.of[key]
                stored = number - sets.universe
                if number < 0 or not of_member.size():
                    total = sets.size_of(number)
                elif stored < 0:
                    total = of_member[number]
                else:
                    if not known[stored]:
                        known[stored] = 1
                        meter.tick(sets.size_of(number))
                        sets.list_members(number, &members)
                        total = 0
                        for at in range(members.size()):
                            total = plus(total, of_member[members[at]], self.modulus)
                        of_set[stored] = total
                    total = of_set[stored]
                self.of[key] = scaled(self.of[key], total, self.modulus)

    def split(self, Meter meter not None, uint64_t weight, uint64_t most):
        """Cuts the domain into at most `most` runs of about this weight: (start, stop, weight)."""
        cdef Vec[int64_t] stops
        cdef Vec[uint64_t] totals
        cdef uint64_t total = 0
        cdef int64_t key
        with nogil:
            meter.tick(self.of.size())
            for key in range(self.of.size()):
                total = plus(total, self.of[key], 0)
            stops.push(0)
            weight, total = max(weight, total // most + 1), 0
            for key in range(self.of.size()):
                total = plus(total, self.of[key], 0)
                if total >= weight or key == self.of.size() - 1:
                    stops.push(key + 1)
                    totals.push(total)
                    total = 0
        return [(stops[key], stops[key + 1], totals[key]) for key in range(totals.size())]
