# From the edges that a search met to a product graph.

@cython.final
cdef class Condenser:
    """Collapses components, and drops inner nodes that reach no target or have only one way on.

    Until then a node's code is its position among the targets, or comes after them by layer.
    """

    cdef Exploration search
    cdef Product product
    cdef Vec[int64_t] bases         # by layer: its first code
    cdef Vec[int32_t] placed        # by code: the product's node, or -1

    def __init__(self, Meter meter, Exploration search):
        self.search = search
        self.product = Product.__new__(Product)
        self.product.targets = search.targets_found(meter)
        self.product.sources = new_domain(search.machine.limit)

    def build(self, Meter meter):
        cdef int32_t layer
        cdef int64_t code = self.product.targets.ids.size()
        for layer in range(self.search.target_layer):
            self.bases.push(code)
            code += self.search.layers[layer].members.size()
        self.bases.push(0)
        with nogil:
            self.encode(meter, self.search.first_edges)
            self.encode(meter, self.search.later_edges)
            self.search.layers.clear()
            self.product.offsets.assign(self.product.targets.ids.size() + 1, 0)
            if code > self.product.targets.ids.size():
                self.add_inner_nodes(meter, code)
            self.add_sources(meter)
        self.product.sources = self.search.sources.narrowed(meter, self.product.sources)
        return self.product

    cdef int encode(self, Meter meter, Trace trace) except -1 nogil:
        """Turns a trace's vertices into codes, and its inner origins into inner numbers."""
        cdef int64_t number, at, count
        cdef Stretch stretch
        cdef int32_t* items
        meter.tick(trace.vertices.size())
        for number in range(trace.stretches.size()):
            stretch = trace.stretches[number]
            count = trace.stop_of(number) - stretch.start
            items = trace.vertices.span(stretch.start, count)
            if stretch.layer == self.search.target_layer:
                for at in range(count):
                    items[at] = self.product.targets.position(items[at])
            else:
                self.search.layers[stretch.layer].number(items, count, self.bases[stretch.layer])
            if stretch.origin != self.search.source_layer:
                items = trace.origins.span(stretch.start, count)
                for at in range(count):
                    items[at] += self.bases[stretch.origin] - self.bases[0]
        return 0

    cdef int add_inner_nodes(self, Meter meter, int64_t codes) except -1 nogil:
        cdef Vec[int32_t] offsets, edges, members, starts
        cdef Vec[int32_t] linked    # by product node: the last component that took it as a child
        cdef Vec[int32_t]* kept = &self.product.edges
        cdef int64_t number, member, at, first_edge, first = self.bases[0]
        cdef int32_t node, child
        sort_edges(meter, self.search.later_edges, codes - first, &offsets, &edges)
        find_components(meter, &offsets, &edges, first, &members, &starts)
        meter.tick(codes + edges.size())
        self.placed.assign(codes, -1)
        linked.assign(codes, -1)
        for node in range(first):
            self.placed[node] = node
        for number in range(starts.size() - 1):
            first_edge = kept.size()
            for member in range(starts[number], starts[number + 1]):
                for at in range(offsets[members[member]], offsets[members[member] + 1]):
                    child = self.placed[edges[at]]
                    if child >= 0 and linked[child] != number:
                        linked[child] = <int32_t>number
                        kept.push(child)
            if kept.size() == first_edge:
                continue
            if kept.size() == first_edge + 1:
                node = kept.pop()
            else:
                node = <int32_t>self.product.node_count()
                self.product.offsets.push(<int32_t>kept.size())
            for member in range(starts[number], starts[number + 1]):
                self.placed[first + members[member]] = node
        self.redirect(self.search.first_edges)
        return 0

    cdef void redirect(self, Trace trace) noexcept nogil:
        cdef int64_t at, kept = 0, count = trace.vertices.size()
        cdef int32_t* origins = trace.origins.span(0, count)
        cdef int32_t* children = trace.vertices.span(0, count)
        for at in range(count):
            origins[kept], children[kept] = origins[at], self.placed[children[at]]
            kept += children[kept] >= 0
        trace.truncate(kept)

    cdef int add_sources(self, Meter meter) except -1 nogil:
        cdef Vec[int32_t] offsets
        cdef int64_t at, kept = 0, count = self.search.sources.ids.size()
        cdef int64_t known = self.product.offsets.size()
        sort_edges(meter, self.search.first_edges, count, &offsets, &self.product.edges)
        cdef const int32_t* vertices = self.search.sources.ids.span(0, count)
        cdef int32_t* sources = self.product.sources.ids.extend(count)
        cdef int32_t* ends = self.product.offsets.extend(count)
        for at in range(count):
            sources[kept], ends[kept] = vertices[at], offsets[at + 1]
            kept += offsets[at + 1] > offsets[at]
        self.product.sources.ids.truncate(kept)
        self.product.offsets.truncate(known + kept)
        return 0


cdef int sort_edges(
    Meter meter, Trace trace, int64_t origin_count, Vec[int32_t]* offsets, Vec[int32_t]* edges
) except -1 nogil:
    """Empties the trace onto the end of `edges`, grouped by origin."""
    cdef int64_t at, count = trace.vertices.size()
    cdef const int32_t* origins = trace.origins.span(0, count)
    cdef const int32_t* children = trace.vertices.span(0, count)
    cdef int32_t end = <int32_t>edges.size()
    meter.tick(origin_count + count)
    offsets.assign(origin_count + 1, 0)
    edges.extend(count)
    cdef int32_t* starts = offsets.span(0, origin_count + 1)
    cdef int32_t* sorted_children = edges.span(0, edges.size())
    for at in range(count):
        check_bound(origins[at], origin_count)
        starts[origins[at]] += 1
    for at in range(origin_count + 1):
        end += starts[at]
        starts[at] = end
    for at in range(count - 1, -1, -1):
        starts[origins[at]] -= 1
        sorted_children[starts[origins[at]]] = children[at]
    trace.origins.release()
    trace.vertices.release()
    return 0
