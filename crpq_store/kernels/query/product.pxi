# The explicit product graph of one atom: trimmed, with its cycles collapsed.

@cython.final
cdef class Product:
    """An acyclic graph in which a source reaches a target exactly if the atom joins the two.

    The first nodes are the targets and the last are the sources, each in its domain's order. Edges
    lead to lower numbers, so every later pass over the atom is one sweep that reads no index.
    Every node is on a path from a source to a target.
    """

    cdef readonly Domain sources
    cdef readonly Domain targets
    cdef Vec[int32_t] offsets
    cdef Vec[int32_t] edges
    cdef Product mirror

    @property
    def size(self):
        return self.node_count() + self.edges.size()

    cdef inline int64_t node_count(self) noexcept nogil:
        return self.offsets.size() - 1

    cdef inline int64_t first_source(self) noexcept nogil:
        return self.node_count() - self.sources.ids.size()

    def sources_reaching(
        self, Meter meter not None, Domain sources not None, Domain targets not None
    ):
        """Those of `sources` that reach one of `targets`."""
        cdef Vec[uint8_t] marked
        cdef int64_t node, at
        cdef uint8_t mark
        with nogil:
            meter.tick(self.node_count() + self.edges.size())
            marked.resize(self.node_count())
            for node in range(self.targets.ids.size()):
                marked[node] = targets.has(self.targets.ids[node])
            for node in range(self.targets.ids.size(), self.node_count()):
                mark = 0
                for at in range(self.offsets[node], self.offsets[node + 1]):
                    mark |= marked[self.edges[at]]
                marked[node] = mark
        return sources.marked(meter, self.sources, marked.span(self.first_source(), 0))

    def targets_reached(
        self, Meter meter not None, Domain sources not None, Domain targets not None
    ):
        """Those of `targets` that one of `sources` reaches."""
        cdef Vec[uint8_t] marked
        with nogil:
            self.mark_below(meter, sources, &marked)
        return targets.marked(meter, self.targets, marked.span(0, 0))

    cdef int mark_below(self, Meter meter, Domain sources, Vec[uint8_t]* marked) except -1 nogil:
        """Marks what some of the product's sources reach."""
        cdef int64_t node, at, first_source = self.first_source()
        cdef bint everything = sources.ids.size() == self.sources.ids.size()
        marked.assign(self.node_count(), everything)
        if everything:
            return 0
        meter.tick(self.node_count() + self.edges.size())
        cdef uint8_t* marks = marked.span(0, self.node_count())
        cdef const int32_t* offsets = self.offsets.span(0, self.node_count() + 1)
        cdef const int32_t* edges = self.edges.span(0, self.edges.size())
        for at in range(sources.ids.size()):
            check_bound(self.sources.position(sources.ids[at]), self.sources.ids.size())
            marks[first_source + self.sources.position(sources.ids[at])] = 1
        for node in range(self.node_count() - 1, self.targets.ids.size() - 1, -1):
            if marks[node]:
                for at in range(offsets[node], offsets[node + 1]):
                    check_bound(edges[at], node)
                    marks[edges[at]] = 1
        return 0

    def union_work(self, Meter meter not None):
        """The lesser of two bounds: on the pairs, and on the members that their unions copy."""
        cdef Vec[int32_t] sizes
        cdef int64_t node, at, size, pairs = 0, copied = 0
        with nogil:
            meter.tick(self.node_count() + self.edges.size())
            sizes.assign(self.node_count(), 1)
            for node in range(self.targets.ids.size(), self.node_count()):
                size = 0
                for at in range(self.offsets[node], self.offsets[node + 1]):
                    size += sizes[self.edges[at]]
                sizes[node] = <int32_t>min(size, self.targets.ids.size())
                copied += size if self.offsets[node + 1] - self.offsets[node] > 1 else 0
                pairs += sizes[node] if node >= self.first_source() else 0
        return min(pairs, copied)

    def reversed(self, Meter meter not None):
        """The product of the inverse path."""
        if self.mirror is not None:
            return self.mirror
        cdef Product mirror = Product.__new__(Product)
        cdef Trace trace = Trace.__new__(Trace)
        cdef int64_t node, at, count = self.edges.size()
        cdef int32_t parent = <int32_t>self.targets.ids.size() - 1
        cdef int32_t* origins
        cdef int32_t* children
        mirror.sources, mirror.targets = self.targets, self.sources
        with nogil:
            meter.tick(self.node_count() + count)
            origins = trace.origins.extend(count)
            trace.vertices.assign(count, 0)
            children = trace.vertices.span(0, count)
            # Every node past the targets has an edge, so a running sum gives each edge's node.
            for node in range(self.targets.ids.size(), self.node_count()):
                trace.vertices[self.offsets[node]] = 1
            for at in range(count):
                parent += children[at]
                origins[at], children[at] = self.mirrored(self.edges[at]), self.mirrored(parent)
            sort_edges(meter, trace, self.node_count(), &mirror.offsets, &mirror.edges)
        self.mirror = mirror
        return mirror

    cdef inline int32_t mirrored(self, int32_t node) noexcept nogil:
        """Sources and targets change places, and the inner nodes are turned round."""
        cdef int64_t number = self.node_count() - 1 - node
        number = node - self.first_source() if node >= self.first_source() else number
        if node < self.targets.ids.size():
            number = node + self.node_count() - self.targets.ids.size()
        return <int32_t>number
