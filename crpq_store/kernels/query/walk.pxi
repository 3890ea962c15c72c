# A shortest walk between two vertices.

cdef struct Node:
    int32_t vertex
    int32_t state


cdef struct Visit:
    Node node
    int64_t parent      # -1 at the source
    int32_t lane        # -1 after an empty move


@cython.final
cdef class Walker:
    """A breadth-first search that remembers how it came to each node."""

    cdef Machine machine
    cdef vector[VertexSet] visited
    cdef Vec[Visit] queue
    cdef Vec[int32_t] neighbours
    cdef int32_t target
    cdef int64_t arrival

    def __init__(self, Machine machine not None):
        self.machine = machine
        self.visited.resize(machine.states.size())
        self.arrival = -1

    def search(self, Meter meter not None, int32_t source, int32_t target):
        """The number of edges in a shortest matching walk, or None."""
        cdef int64_t place = 0, length = 0
        self.target = target
        with nogil:
            self.discover(meter, Visit(Node(source, 0), -1, -1))
            while self.arrival < 0 and place < self.queue.size():
                self.expand(meter, place)
                place += 1
            place = self.arrival
            while place >= 0:
                length += self.queue[place].lane >= 0
                place = self.queue[place].parent
        return length if self.arrival >= 0 else None

    def copy_to(self, int64_t length, sources, labels, targets):
        """Writes the walk's edges as they are stored, also those that it follows backwards."""
        cdef int32_t* source_cells = cells_of(sources, length, True)
        cdef int32_t* label_cells = cells_of(labels, length, True)
        cdef int32_t* target_cells = cells_of(targets, length, True)
        cdef Visit visit = self.queue[self.arrival]
        cdef const Lane* lane
        cdef int32_t before
        with nogil:
            while visit.parent >= 0 and length:
                if visit.lane >= 0:
                    length -= 1
                    lane = &self.machine.lanes[visit.lane]
                    before = self.queue[visit.parent].node.vertex
                    source_cells[length] = visit.node.vertex if lane.backward else before
                    label_cells[length] = self.label_between(lane, before, visit.node.vertex)
                    target_cells[length] = before if lane.backward else visit.node.vertex
                visit = self.queue[visit.parent]

    cdef int expand(self, Meter meter, int64_t place) except -1 nogil:
        cdef Node node = self.queue[place].node
        cdef Range lanes = self.machine.states[node.state].lanes
        cdef const Lane* lane
        cdef uint32_t number
        cdef int64_t at, edges
        for number in range(lanes.start, lanes.stop):
            lane = &self.machine.lanes[number]
            edges = self.machine.locate(lane, &node.vertex, 1, False)
            meter.tick(1 + edges)
            self.neighbours.truncate(0)
            self.machine.gather(lane, &node.vertex, 1, edges, &self.neighbours, NULL, 0)
            for at in range(self.neighbours.size()):
                self.discover(meter, Visit(Node(self.neighbours[at], lane.target), place, number))
        return 0

    cdef int discover(self, Meter meter, Visit visit) except -1 nogil:
        """Queues a node with all that its empty moves reach, so the queue stays in order."""
        cdef int64_t place = self.queue.size()
        cdef Range moves
        cdef uint32_t at
        self.enqueue(visit)
        while place < self.queue.size():
            moves = self.machine.states[self.queue[place].node.state].empty_moves
            meter.tick(1 + moves.stop - moves.start)
            for at in range(moves.start, moves.stop):
                visit.node.state = self.machine.empty_moves[at]
                self.enqueue(Visit(visit.node, place, -1))
            place += 1
        return 0

    cdef inline int enqueue(self, Visit visit) except -1 nogil:
        cdef VertexSet* visited = &self.visited[visit.node.state]
        cdef int64_t known = visited.members.size()
        visited.add(&visit.node.vertex, 1, self.machine.limit)
        if visited.members.size() > known:
            if self.arrival < 0 and visit.node.vertex == self.target:
                if self.machine.states[visit.node.state].accepting:
                    self.arrival = self.queue.size()
            self.queue.push(visit)
        return 0

    cdef int32_t label_between(self, const Lane* lane, int32_t key, int32_t value) noexcept nogil:
        if lane.label >= 0:
            return lane.label
        cdef Range edges = find_key(&lane.segment, key)
        cdef uint32_t at = first_not_below(lane.segment.values, edges.start, edges.stop, value)
        while not self.machine.counts(lane, key, at):
            at += 1
        return lane.segment.labels[at]
