# Searches of the product of graph and automaton, from all of a domain at once. They can pause, so
# that calibration can race them and pay only for the cheapest.
#
# A search takes a batch of vertices in one state through each move in short loops without
# data-dependent branches, so that the processor overlaps their cache misses.

cdef enum:
    BATCH = 256


# Recorded edges from `start` on that lead from one layer to another.
cdef struct Stretch:
    int64_t start
    int32_t origin
    int32_t layer


@cython.final
cdef class Trace:
    """Edges as they were met: a place in the origin's layer, and the vertex reached."""

    cdef Vec[int32_t] origins
    cdef Vec[int32_t] vertices
    cdef Vec[Stretch] stretches

    cdef inline int64_t stop_of(self, int64_t stretch) noexcept nogil:
        if stretch + 1 < self.stretches.size():
            return self.stretches[stretch + 1].start
        return self.vertices.size()

    cdef inline int close(self, int64_t start, int32_t origin, int32_t layer) except -1 nogil:
        if self.vertices.size() > start and not (
            self.stretches.size()
            and self.stretches.back().origin == origin
            and self.stretches.back().layer == layer
        ):
            self.stretches.push(Stretch(start, origin, layer))
        return 0

    cdef void truncate(self, int64_t size) noexcept nogil:
        self.vertices.truncate(size)
        self.origins.truncate(min(size, self.origins.size()))
        while self.stretches.size() and self.stretches.back().start >= size:
            self.stretches.pop()


cdef class Search:
    """Layer s holds the vertices met in state s, and one more layer holds the targets reached."""

    cdef Machine machine
    cdef Domain sources
    cdef Domain targets             # None for any vertex
    cdef bint anywhere              # all targets are one, so a path ends at its first match
    cdef bint records
    cdef int64_t enough             # targets
    cdef vector[VertexSet] layers
    cdef int32_t target_layer
    cdef int32_t source_layer       # only a number: its vertices are `sources`
    cdef Vec[int64_t] expanded      # by layer
    cdef Vec[uint8_t] is_pending
    cdef Vec[int32_t] pending       # the layers that have vertices to expand
    cdef Trace first_edges
    cdef Trace later_edges
    cdef int64_t spent
    cdef readonly int64_t least_cost

    cdef int start(self, Machine machine, Domain sources, Domain targets, int64_t enough) except -1:
        self.machine, self.sources, self.targets, self.enough = machine, sources, targets, enough
        self.target_layer = <int32_t>machine.states.size()
        self.source_layer = self.target_layer + 1
        self.layers.resize(self.source_layer)
        self.expanded.assign(self.source_layer + 1, 0)
        self.is_pending.assign(self.source_layer, 0)
        self.first_edges = Trace.__new__(Trace)
        self.later_edges = Trace.__new__(Trace) if self.records else self.first_edges
        return 0

    @property
    def found(self):
        return self.layers[self.target_layer].members.size()

    def advance(self, Meter meter not None, int64_t budget):
        """Searches until the total cost would pass `budget`. Returns whether it is finished."""
        cdef bint finished
        with nogil:
            finished = self.run(meter, budget)
        return finished

    @cython.final
    cdef int run(self, Meter meter, int64_t budget) except -1 nogil:
        cdef int32_t[BATCH] batch
        cdef int32_t layer
        cdef int64_t first, count, recorded
        cdef Vec[int32_t]* members
        cdef void* trace
        while self.layers[self.target_layer].members.size() < self.enough:
            # Sources go first, which keeps batches full, unless a few targets would do.
            if self.expanded[self.source_layer] < self.sources.ids.size() and not (
                self.enough == 1 and self.pending.size()
            ):
                layer, trace = self.source_layer, <void*>self.first_edges
                members = &self.sources.ids
            elif self.pending.size():
                layer, trace = self.pending.back(), <void*>self.later_edges
                members = &self.layers[layer].members
            else:
                break
            first = self.expanded[layer]
            count = min(members.size() - first, <int64_t>BATCH)
            if not count:
                self.is_pending[self.pending.pop()] = False
                continue
            # A copy, because the layer may grow and move.
            copy_items(batch, members.span(first, count), count)
            recorded = (<Trace>trace).vertices.size()
            if not self.expand(meter, <Trace>trace, layer, batch, first, count, budget):
                (<Trace>trace).truncate(recorded)
                return 0
            self.expanded[layer] += count
        return 1

    @cython.final
    cdef inline int expand(
        self, Meter meter, Trace trace, int32_t layer, const int32_t* batch, int64_t first,
        int64_t count, int64_t budget,
    ) except -1 nogil:
        cdef State state = self.machine.states[0 if layer == self.source_layer else layer]
        cdef Vec[int32_t]* origins = &trace.origins if self.records else NULL
        cdef const Lane* lane
        cdef int64_t start, edges
        cdef uint32_t at
        cdef int32_t target
        cdef bint ends
        cdef int64_t empty_moves = state.empty_moves.stop - state.empty_moves.start
        if not self.afford(meter, count * (1 + empty_moves), budget):
            return 0
        if state.accepting:
            self.stay(trace, layer, batch, first, count, self.target_layer)
            if self.anywhere:
                return 1
        for at in range(state.empty_moves.start, state.empty_moves.stop):
            target = self.layer_of(self.machine.empty_moves[at])
            self.stay(trace, layer, batch, first, count, target)
        for at in range(state.lanes.start, state.lanes.stop):
            lane = &self.machine.lanes[at]
            ends = self.anywhere and self.machine.states[lane.target].accepting
            edges = self.machine.locate(lane, batch, count, ends and not lane.filtered)
            if not self.afford(meter, count + edges, budget):
                return 0
            if edges:
                start = trace.vertices.size()
                self.machine.gather(lane, batch, count, edges, &trace.vertices, origins, first)
                self.deliver(trace, start, layer, self.layer_of(lane.target))
        return 1

    @cython.final
    cdef inline int32_t layer_of(self, int32_t state) noexcept nogil:
        cdef const State* found = &self.machine.states[state]
        return self.target_layer if found.final or (found.accepting and self.anywhere) else state

    @cython.final
    cdef inline int afford(self, Meter meter, int64_t units, int64_t budget) except -1 nogil:
        """Pays before the work is done, so that one hub cannot carry a search past its budget."""
        if self.spent + units > budget:
            self.least_cost = self.spent + units
            return 0
        self.spent += units
        meter.tick(units)
        return 1

    @cython.final
    cdef inline int stay(
        self, Trace trace, int32_t origin, const int32_t* batch, int64_t first, int64_t count,
        int32_t layer,
    ) except -1 nogil:
        """Takes a batch to another layer along no edge."""
        cdef int64_t at, start = trace.vertices.size()
        cdef int32_t* origins
        copy_items(trace.vertices.extend(count), batch, count)
        if self.records:
            origins = trace.origins.extend(count)
            for at in range(count):
                origins[at] = <int32_t>(first + at)
        return self.deliver(trace, start, origin, layer)

    @cython.final
    cdef int deliver(
        self, Trace trace, int64_t start, int32_t origin, int32_t layer
    ) except -1 nogil:
        """Adds the vertices of the trace's edges from `start` on to a layer."""
        cdef int64_t count = trace.vertices.size() - start
        if layer == self.target_layer and self.anywhere:
            memset(trace.vertices.span(start, count), 0, count * 4)
        elif layer == self.target_layer and self.targets is not None:
            count = self.keep_targets(trace, start, count)
        elif layer != self.target_layer and not self.is_pending[layer]:
            self.is_pending[layer] = True
            self.pending.push(layer)
        self.layers[layer].add(trace.vertices.span(start, count), count, self.machine.limit)
        if not self.records:
            trace.vertices.truncate(0)
        elif trace.vertices.size() + self.sources.ids.size() >= INT32_MAX // 2:
            too_many()
        return trace.close(start, origin, layer)

    @cython.final
    cdef inline int64_t keep_targets(
        self, Trace trace, int64_t start, int64_t count
    ) noexcept nogil:
        cdef int32_t* vertices = trace.vertices.span(start, count)
        cdef int32_t* origins = trace.origins.span(start, count) if self.records else vertices
        cdef int64_t at, kept = 0
        cdef int32_t vertex
        for at in range(count):
            vertex = vertices[at]
            origins[kept] = origins[at]
            vertices[kept] = vertex
            kept += self.targets.has(vertex)
        trace.truncate(start + kept)
        return kept

    @cython.final
    cdef Domain targets_found(self, Meter meter):
        cdef Domain domain = new_domain(self.machine.limit)
        domain.ids.swap(self.layers[self.target_layer].members)
        with nogil:
            domain.seal(meter)
        return domain


@cython.final
cdef class Reach(Search):
    """Finds the targets that the sources reach, and stops when it has `enough` of them."""

    def __init__(self, Machine machine not None, Domain sources not None, Domain targets, enough):
        self.start(machine, sources, targets, enough)

    def result(self, Meter meter not None):
        return self.targets_found(meter)


@cython.final
cdef class Exploration(Search):
    """Records the part of the product graph that the sources reach, until it has `enough`."""

    def __init__(
        self, Machine machine not None, Domain sources not None, Domain targets, enough,
        bint anywhere,
    ):
        self.records, self.anywhere = True, anywhere
        self.start(machine, sources, targets, enough)

    def result(self, Meter meter not None):
        return Condenser(meter, self).build(meter)
