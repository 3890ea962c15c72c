# Breadth-first searches of the product of graph and automaton, from all of a domain at once.
# They can pause, so that calibration can race them and pay only for the cheapest.

cdef struct Node:
    int32_t vertex
    int32_t state


cdef class Search:
    cdef Machine machine
    cdef Domain sources
    cdef Domain targets         # None for any vertex
    cdef bint open_ended
    cdef Vec[Node] queue        # nodes past the sources, in order of discovery
    cdef Vec[int32_t] found     # the targets reached
    cdef int64_t expanded       # the sources come first, then the queue
    cdef int64_t spent
    cdef readonly int64_t least_cost

    cdef int start(self, Machine machine, Domain sources, Domain targets) except -1:
        self.machine, self.sources, self.targets = machine, sources, targets
        self.open_ended = targets is None
        return 0

    cdef inline Node node(self, int64_t number) noexcept nogil:
        if number < self.sources.ids.size():
            return Node(self.sources.ids[number], 0)
        return self.queue[number - self.sources.ids.size()]

    cdef inline bint has_work(self) noexcept nogil:
        return self.expanded < self.sources.ids.size() + self.queue.size()

    cdef inline bint is_target(self, int32_t vertex) noexcept nogil:
        return self.open_ended or self.targets.has(vertex)

    cdef inline int afford(self, Meter meter, int64_t units, int64_t budget) except -1 nogil:
        """Pays before the work is done, so that one hub cannot carry a search past its budget."""
        if self.spent + units > budget:
            self.least_cost = self.spent + units
            return 0
        self.spent += units
        meter.tick(units)
        return 1


@cython.final
cdef class Reach(Search):
    """Finds the targets that the sources reach, and stops when it has `enough` of them."""

    cdef vector[VertexSet] visited      # by state
    cdef VertexSet reached
    cdef int64_t enough

    def __init__(self, Machine machine not None, Domain sources not None, Domain targets, enough):
        self.start(machine, sources, targets)
        self.enough = enough
        self.visited.resize(machine.states.size())

    def advance(self, Meter meter not None, int64_t budget):
        """Searches until the total cost would pass `budget`. Returns whether it is finished."""
        cdef bint finished = True
        with nogil:
            while self.has_work() and self.found.size() < self.enough:
                if not self.expand(meter, self.node(self.expanded), budget):
                    finished = False
                    break
                self.expanded += 1
        return finished

    def result(self, Meter meter not None):
        cdef Domain domain = new_domain(self.machine.limit)
        domain.ids.swap(self.found)
        with nogil:
            domain.seal(meter)
        return domain

    cdef inline int expand(self, Meter meter, Node node, int64_t budget) except -1 nogil:
        cdef const State* state = &self.machine.states[node.state]
        cdef const Lane* lane
        cdef Range edges
        cdef Neighbours neighbours
        cdef uint32_t at
        if state.accepting:
            self.arrive(node.vertex)
        for at in range(state.empty_moves.start, state.empty_moves.stop):
            self.visit(&node.vertex, 1, self.machine.empty_moves[at])
        for at in range(state.lanes.start, state.lanes.stop):
            lane = &self.machine.lanes[at]
            edges = find_key(&lane.segment, node.vertex)
            if not self.afford(meter, 1 + edges.stop - edges.start, budget):
                return 0
            self.machine.follow(lane, node.vertex, edges, &neighbours)
            self.visit(neighbours.vertices, neighbours.count, lane.target)
        return self.afford(meter, 1 + state.empty_moves.stop - state.empty_moves.start, budget)

    cdef inline int visit(self, const int32_t* vertices, int64_t count, int32_t state) except -1 nogil:
        cdef VertexSet* visited = &self.visited[state]
        cdef int64_t at
        if self.machine.states[state].final:
            for at in range(count):
                self.arrive(vertices[at])
        else:
            for at in range(count):
                if visited.insert(vertices[at], self.machine.limit):
                    self.queue.push(Node(vertices[at], state))
        return 0

    cdef inline int arrive(self, int32_t vertex) except -1 nogil:
        if self.is_target(vertex) and self.reached.insert(vertex, self.machine.limit):
            self.found.push(vertex)
        return 0


@cython.final
cdef class Exploration(Search):
    """Records the part of the product graph that the sources reach.

    With `anywhere`, all targets are one, and a path is followed only until it first matches.
    """

    cdef vector[VertexMap] numbers      # by state: the place of a vertex's node in the queue
    cdef VertexMap target_numbers
    cdef Vec[int32_t] offsets           # by expanded node
    cdef Vec[int32_t] edges             # a place in the queue, or ~(a place in `found`)
    cdef bint anywhere

    def __init__(
        self, Machine machine not None, Domain sources not None, Domain targets, bint anywhere
    ):
        self.start(machine, sources, targets)
        self.anywhere = anywhere
        self.numbers.resize(machine.states.size())
        self.offsets.push(0)
        if anywhere:
            self.found.push(0)

    def advance(self, Meter meter not None, int64_t budget):
        """Searches until the total cost would pass `budget`. Returns whether it is finished."""
        cdef bint finished = True
        with nogil:
            while self.has_work():
                if not self.expand(meter, self.node(self.expanded), budget):
                    self.edges.truncate(self.offsets.back())
                    finished = False
                    break
                if self.edges.size() + self.sources.ids.size() >= INT32_MAX:
                    too_many()
                self.offsets.push(<int32_t>self.edges.size())
                self.expanded += 1
        return finished

    def result(self, Meter meter not None):
        self.numbers.clear()
        return condense(meter, self)

    cdef inline int expand(self, Meter meter, Node node, int64_t budget) except -1 nogil:
        cdef const State* state = &self.machine.states[node.state]
        cdef const Lane* lane
        cdef Range edges
        cdef Neighbours neighbours
        cdef uint32_t at
        cdef bint suffices
        if state.accepting:
            self.arrive(node.vertex)
            if self.anywhere:
                return self.afford(meter, 1, budget)
        for at in range(state.empty_moves.start, state.empty_moves.stop):
            self.visit(&node.vertex, 1, self.machine.empty_moves[at])
        for at in range(state.lanes.start, state.lanes.stop):
            lane = &self.machine.lanes[at]
            edges = find_key(&lane.segment, node.vertex)
            suffices = self.anywhere and self.machine.states[lane.target].accepting
            if suffices and not lane.filtered:
                edges.stop = min(edges.stop, edges.start + 1)
            if not self.afford(meter, 1 + edges.stop - edges.start, budget):
                return 0
            self.machine.follow(lane, node.vertex, edges, &neighbours)
            if suffices and neighbours.count:
                self.edges.push(~0)
                return 1
            self.visit(neighbours.vertices, neighbours.count, lane.target)
        return self.afford(meter, 1 + state.empty_moves.stop - state.empty_moves.start, budget)

    cdef inline int visit(self, const int32_t* vertices, int64_t count, int32_t state) except -1 nogil:
        cdef VertexMap* numbers = &self.numbers[state]
        cdef int64_t at
        cdef int32_t number
        if self.machine.states[state].final:
            for at in range(count):
                self.arrive(vertices[at])
        else:
            for at in range(count):
                number = numbers.intern(vertices[at], <int32_t>self.queue.size(), self.machine.limit)
                if number == self.queue.size():
                    self.queue.push(Node(vertices[at], state))
                self.edges.push(number)
        return 0

    cdef inline int arrive(self, int32_t vertex) except -1 nogil:
        cdef int32_t number
        if self.anywhere:
            self.edges.push(~0)
        elif self.is_target(vertex):
            number = self.target_numbers.intern(
                vertex, <int32_t>self.found.size(), self.machine.limit
            )
            if number == self.found.size():
                self.found.push(vertex)
            self.edges.push(~number)
        return 0
