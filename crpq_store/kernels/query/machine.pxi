# An automaton bound to one version of the graph: the implicit product graph.

# A move that matches more labels than this in one run reads the run's mixed index instead.
cdef int64_t MOST_LANES = 8

# Short lists are copied as this many items, and the surplus is overwritten: no branch on length.
cdef enum:
    STRIDE = 8


# One stretch of edges that a move follows.
cdef struct Lane:
    Segment segment
    int32_t target
    int32_t label           # -1 in a mixed index
    bint backward
    bint negated
    bint filtered           # some edges of the stretch may not count
    Range listed            # a bitmap of the move's labels, in `Machine.listed`
    Range removals          # the stretches of newer tombstones, in `Machine.removals`


cdef struct State:
    Range lanes
    Range empty_moves
    bint accepting
    bint final              # accepting, and without moves


cdef inline Index index_of(run, bint backward):
    return <Index?>(run.backward if backward else run.forward)


cdef list ids_of(tuple labels, dict label_ids):
    cdef list ids = [label_ids[label] for label in labels if label in label_ids]
    ids.sort()
    return ids


def edges_matched(tuple levels, moves, dict label_ids):
    """How many edges the moves match, tombstones aside."""
    cdef Index index
    cdef int64_t position, listed, total = 0
    for _, _, negated, labels in moves:
        ids = ids_of(labels, label_ids)
        for level in levels:
            index = index_of(level.added, False)
            listed = 0
            for label in ids:
                position = find_label(index.heads, index.label_count, label)
                if position >= 0:
                    listed += segment_at(index, position).edge_count
            total += index.edge_count - listed if negated else listed
    return total


@cython.final
cdef class Machine:
    """The moves of an automaton, resolved to stretches of the levels' indexes. For one thread."""

    cdef Vec[State] states
    cdef Vec[Lane] lanes
    cdef Vec[int32_t] empty_moves
    cdef Vec[uint64_t] listed
    cdef Vec[Segment] removals
    cdef Vec[Range] located
    cdef tuple levels       # keeps the indexes alive
    cdef int64_t limit

    def __init__(
        self, Meter meter not None, tuple levels, int64_t limit, automaton, dict label_ids
    ):
        cdef State state
        self.levels = levels
        self.limit = limit
        accepting, empty_moves = automaton.accepting, automaton.empty_moves
        for number, moves in enumerate(automaton.moves):
            state.lanes.start = self.lanes.size()
            for target, backward, negated, labels in moves:
                meter.tick(64 * (1 + len(labels)))
                self.add_move(meter, target, backward, negated, ids_of(labels, label_ids))
            state.lanes.stop = self.lanes.size()
            state.empty_moves.start = self.empty_moves.size()
            for target in empty_moves[number]:
                self.empty_moves.push(target)
            state.empty_moves.stop = self.empty_moves.size()
            state.accepting = number in accepting
            state.final = state.accepting and not moves and not empty_moves[number]
            self.states.push(state)

    cdef int add_move(
        self, Meter meter, int32_t target, bint backward, bint negated, list labels
    ) except -1:
        cdef Lane lane
        cdef Index index
        cdef int64_t depth, position
        lane.target, lane.backward, lane.negated = target, backward, negated
        lane.listed = Range(0, 0)
        for depth in range(len(self.levels)):
            run = self.levels[depth].added
            index = index_of(run, backward)
            positions = [
                at for label in labels
                if (at := find_label(index.heads, index.label_count, label)) >= 0
            ]
            if (index.label_count - len(positions) if negated else len(positions)) > MOST_LANES:
                if labels and not lane.listed.stop:
                    lane.listed = self.list_labels(meter, labels)
                lane.label = -1
                lane.segment = segment_at(mixed_index(meter, run, backward), 0)
                self.add_lane(meter, lane, depth)
                continue
            if negated:
                positions = sorted(set(range(index.label_count)).difference(positions))
            for position in positions:
                lane.label = index.heads[position].label
                lane.segment = segment_at(index, position)
                self.add_lane(meter, lane, depth)
        return 0

    cdef Range list_labels(self, Meter meter, list labels) except *:
        """A bitmap that ends in an empty word, which stands for all larger labels."""
        cdef int64_t count = max(labels) // 64 + 2
        meter.tick(count)
        cdef uint64_t* words = <uint64_t*>memset(self.listed.extend(count), 0, count * 8)
        for label in labels:
            set_bit(words, label)
        return Range(self.listed.size() - count, self.listed.size())

    cdef int add_lane(self, Meter meter, Lane lane, int64_t depth) except -1:
        cdef Index index
        cdef int64_t newer, position
        lane.removals.start = self.removals.size()
        for newer in range(depth + 1, len(self.levels)):
            removed = self.levels[newer].removed
            if removed is None or not index_of(removed, False).edge_count:
                continue
            if lane.label < 0:
                index, position = mixed_index(meter, removed, lane.backward), 0
            else:
                index = index_of(removed, lane.backward)
                position = find_label(index.heads, index.label_count, lane.label)
            if position >= 0:
                self.removals.push(segment_at(index, position))
        lane.removals.stop = self.removals.size()
        lane.filtered = lane.removals.stop > lane.removals.start or (
            lane.label < 0 and lane.listed.stop > lane.listed.start
        )
        self.lanes.push(lane)
        return 0

    def sources(self, Meter meter not None, int64_t most):
        """The vertices at which a non-empty match may start, up to `most` from each stretch."""
        cdef Domain domain = new_domain(self.limit)
        cdef Vec[int32_t] pending
        cdef Vec[uint8_t] seen
        cdef State state
        cdef uint32_t at
        with nogil:
            seen.assign(self.states.size(), 0)
            pending.push(0)
            while pending.size():
                state = self.states[pending.pop()]
                for at in range(state.lanes.start, state.lanes.stop):
                    add_keys(meter, &self.lanes[at].segment, most, domain)
                for at in range(state.empty_moves.start, state.empty_moves.stop):
                    if not seen[self.empty_moves[at]]:
                        seen[self.empty_moves[at]] = 1
                        pending.push(self.empty_moves[at])
            domain.seal(meter)
        return domain

    cdef inline int64_t locate(
        self, const Lane* lane, const int32_t* vertices, int64_t count, bint one_each
    ) except -1 nogil:
        """Finds the vertices' edges in a lane, for `gather`. Returns how many there are."""
        cdef Segment segment = lane.segment
        cdef int64_t at, total = 0
        self.located.resize(count)
        cdef Range* located = self.located.span(0, count)
        for at in range(count):
            located[at] = find_key(&segment, vertices[at])
            if one_each:
                located[at].stop = min(located[at].stop, located[at].start + 1)
            check_bound(located[at].stop, segment.edge_count + 1)
            total += located[at].stop - located[at].start
        return total

    cdef inline int gather(
        self, const Lane* lane, const int32_t* vertices, int64_t count, int64_t total,
        Vec[int32_t]* reached, Vec[int32_t]* origins, int64_t first,
    ) except -1 nogil:
        """Appends the far ends of the located edges that count, and their vertices' numbers."""
        cdef int32_t* out = reached.extend(total + STRIDE)
        cdef int32_t* numbers = origins.extend(total + STRIDE) if origins else NULL
        cdef const int32_t* values = lane.segment.values
        cdef const Range* located = self.located.span(0, count)
        cdef int64_t at, step, size, written = 0
        cdef Range edges
        for at in range(count):
            edges = located[at]
            size = edges.stop - edges.start
            if lane.filtered:
                size = self.copy_counting(lane, vertices[at], edges, out + written)
            elif size <= STRIDE and edges.start + STRIDE <= lane.segment.edge_count:
                memcpy(out + written, values + edges.start, STRIDE * 4)
            else:
                memcpy(out + written, values + edges.start, size * 4)
            if numbers:
                for step in range(STRIDE):
                    numbers[written + step] = <int32_t>(first + at)
                for step in range(STRIDE, size):
                    numbers[written + step] = <int32_t>(first + at)
            written += size
        reached.truncate(reached.size() - total - STRIDE + written)
        if origins:
            origins.truncate(reached.size())
        return 0

    cdef inline int64_t copy_counting(
        self, const Lane* lane, int32_t vertex, Range edges, int32_t* out
    ) noexcept nogil:
        cdef int64_t kept = 0
        cdef uint32_t at
        cdef bint suspect = self.has_removals(lane, vertex)
        for at in range(edges.start, edges.stop):
            out[kept] = lane.segment.values[at]
            kept += self.counts(lane, vertex, at) if suspect else self.matches(lane, at)
        return kept

    cdef inline bint has_removals(self, const Lane* lane, int32_t vertex) noexcept nogil:
        cdef uint32_t at
        cdef Range edges
        for at in range(lane.removals.start, lane.removals.stop):
            edges = find_key(&self.removals[at], vertex)
            if edges.start < edges.stop:
                return True
        return False

    cdef inline bint matches(self, const Lane* lane, uint32_t edge) noexcept nogil:
        if lane.label >= 0 or not lane.listed.stop:
            return True
        cdef uint32_t label = lane.segment.labels[edge]
        cdef uint32_t word = min(lane.listed.start + (label >> 6), lane.listed.stop - 1)
        return ((self.listed[word] >> (label & 63)) & 1) != lane.negated

    cdef bint counts(self, const Lane* lane, int32_t vertex, uint32_t edge) noexcept nogil:
        """Whether an edge of the lane has a label that the move matches, and is still there."""
        cdef int32_t label = lane.label if lane.label >= 0 else lane.segment.labels[edge]
        cdef uint32_t at
        if not self.matches(lane, edge):
            return False
        for at in range(lane.removals.start, lane.removals.stop):
            if has_edge(&self.removals[at], vertex, lane.segment.values[edge], label):
                return False
        return True


cdef Index mixed_index(Meter meter, run, bint backward):
    if not run.has_mixed(backward):
        meter.expect(16 * index_of(run, backward).edge_count)
    return <Index?>run.mixed(backward)


cdef bint has_edge(
    const Segment* segment, int32_t key, int32_t value, int32_t label
) noexcept nogil:
    cdef Range edges = find_key(segment, key)
    cdef uint32_t at = first_not_below(segment.values, edges.start, edges.stop, value)
    while at < edges.stop and segment.values[at] == value:
        if segment.labels == NULL or segment.labels[at] == label:
            return True
        at += 1
    return False


cdef int add_keys(Meter meter, const Segment* segment, int64_t most, Domain domain) except -1 nogil:
    cdef int64_t at, count = 0, start = domain.ids.size(), edges = min(most, segment.edge_count)
    # A sample is spread evenly, since neighbouring ids are often alike.
    cdef int64_t stride = segment.edge_count // max(edges, 1)
    cdef int32_t previous = -1
    meter.tick(edges)
    cdef int32_t* keys = domain.ids.extend(edges)
    for at in range(edges):
        keys[count] = segment.keys[at * stride]
        count += keys[count] != previous
        previous = segment.keys[at * stride]
    domain.ids.truncate(start + count)
    return 0
