# The explicit product graph of one atom: trimmed, with its cycles collapsed.

@cython.final
cdef class Product:
    """An acyclic graph in which a source reaches a target exactly if the atom joins the two.

    The first nodes are the targets and the last are the sources, one for each vertex. Edges lead
    to lower numbers, so every later pass over the atom is one sweep that reads no index.
    """

    cdef Vec[int32_t] sources
    cdef Vec[int32_t] targets
    cdef Vec[int32_t] offsets
    cdef Vec[int32_t] edges
    cdef int64_t limit
    cdef Product mirror

    @property
    def size(self):
        return self.node_count() + self.edges.size()

    cdef inline int64_t node_count(self) noexcept nogil:
        return self.offsets.size() - 1

    cdef inline int64_t first_source(self) noexcept nogil:
        return self.node_count() - self.sources.size()

    def all_sources(self, Meter meter not None):
        return self.domain_of(meter, &self.sources)

    def all_targets(self, Meter meter not None):
        return self.domain_of(meter, &self.targets)

    cdef Domain domain_of(self, Meter meter, Vec[int32_t]* vertices):
        cdef Domain domain = new_domain(self.limit)
        cdef int64_t count = vertices.size()
        with nogil:
            if count:
                memcpy(domain.ids.extend(count), vertices.span(0, count), count * 4)
            domain.seal(meter)
        return domain

    def sources_reaching(self, Meter meter not None, Domain sources not None, Domain targets not None):
        """Those of `sources` that reach one of `targets`."""
        cdef Domain kept = new_domain(self.limit)
        cdef Vec[uint8_t] marked
        cdef int64_t node, at, first_source = self.first_source()
        cdef uint8_t mark
        with nogil:
            meter.tick(self.node_count() + self.edges.size())
            marked.resize(self.node_count())
            for node in range(self.targets.size()):
                marked[node] = targets.has(self.targets[node])
            for node in range(self.targets.size(), self.node_count()):
                mark = 0
                for at in range(self.offsets[node], self.offsets[node + 1]):
                    mark |= marked[self.edges[at]]
                marked[node] = mark
            for at in range(self.sources.size()):
                if marked[first_source + at] and sources.has(self.sources[at]):
                    kept.ids.push(self.sources[at])
        return sources.narrowed(meter, kept)

    def targets_reached(self, Meter meter not None, Domain sources not None, Domain targets not None):
        """Those of `targets` that one of `sources` reaches."""
        cdef Domain kept = new_domain(self.limit)
        cdef Vec[uint8_t] marked
        cdef int64_t node
        with nogil:
            self.mark_below(meter, sources, &marked)
            for node in range(self.targets.size()):
                if marked[node] and targets.has(self.targets[node]):
                    kept.ids.push(self.targets[node])
        return targets.narrowed(meter, kept)

    cdef int mark_below(self, Meter meter, Domain sources, Vec[uint8_t]* marked) except -1 nogil:
        cdef int64_t node, at, first_source = self.first_source()
        meter.tick(self.node_count() + self.edges.size())
        marked.assign(self.node_count(), 0)
        cdef uint8_t* marks = marked.span(0, self.node_count())
        cdef const int32_t* offsets = self.offsets.span(0, self.node_count() + 1)
        cdef const int32_t* edges = self.edges.span(0, self.edges.size())
        for at in range(self.sources.size()):
            marks[first_source + at] = sources.has(self.sources[at])
        for node in range(self.node_count() - 1, self.targets.size() - 1, -1):
            if marks[node]:
                for at in range(offsets[node], offsets[node + 1]):
                    check_bound(edges[at], node)
                    marks[edges[at]] = 1
        return 0

    def reversed(self, Meter meter not None):
        """The product of the inverse path. Node i becomes node n - 1 - i."""
        if self.mirror is not None:
            return self.mirror
        cdef Product mirror = Product.__new__(Product)
        cdef int64_t node, at, last = self.node_count() - 1
        cdef int32_t child
        mirror.limit = self.limit
        with nogil:
            meter.tick(self.node_count() + 2 * self.edges.size())
            copy_reversed(&self.sources, &mirror.targets)
            copy_reversed(&self.targets, &mirror.sources)
            mirror.offsets.assign(last + 2, 0)
            mirror.edges.resize(self.edges.size())
            for at in range(self.edges.size()):
                mirror.offsets[last - self.edges[at]] += 1
            for node in range(last + 1):
                mirror.offsets[node + 1] += mirror.offsets[node]
            for node in range(last + 1):
                for at in range(self.offsets[node], self.offsets[node + 1]):
                    child = <int32_t>(last - self.edges[at])
                    mirror.offsets[child] -= 1
                    mirror.edges[mirror.offsets[child]] = <int32_t>(last - node)
        self.mirror = mirror
        return mirror


cdef int copy_reversed(Vec[int32_t]* items, Vec[int32_t]* copy) except -1 nogil:
    cdef int64_t at, count = items.size()
    cdef int32_t* cells = copy.extend(count)
    for at in range(count):
        cells[at] = items[0][count - 1 - at]
    return 0


cdef Product condense(Meter meter, Exploration search):
    """Collapses components, and drops nodes that reach no target or have only one way on."""
    cdef Product product = Product.__new__(Product)
    cdef Components components = Components.__new__(Components)
    cdef int64_t source_count = search.sources.ids.size(), inner_count = search.queue.size()
    cdef const int32_t* inner_offsets = search.offsets.span(source_count, inner_count + 1)
    cdef Vec[int32_t] placed    # by inner node: the product's node, or -1
    cdef Vec[int32_t] linked    # by product node: the last component that took it as a child
    cdef int64_t number, member, at, first_edge
    cdef int32_t node, child
    product.limit = search.machine.limit
    with nogil:
        search.queue.release()
        product.targets.swap(search.found)
        product.offsets.assign(product.targets.size() + 1, 0)
        components.find(meter, inner_offsets, search.edges.span(0, 0), inner_count)
        meter.tick(search.offsets.size() + search.edges.size())
        placed.assign(inner_count, -1)
        linked.assign(product.targets.size() + inner_count if inner_count else 0, -1)
        for number in range(components.starts.size() - 1):
            first_edge = product.edges.size()
            for member in range(components.starts[number], components.starts[number + 1]):
                node = components.members[member]
                for at in range(inner_offsets[node], inner_offsets[node + 1]):
                    child = search.edges[at]
                    child = ~child if child < 0 else placed[child]
                    if child >= 0 and linked[child] != number:
                        linked[child] = <int32_t>number
                        product.edges.push(child)
            if product.edges.size() == first_edge:
                continue
            if product.edges.size() == first_edge + 1:
                node = product.edges.pop()
            else:
                node = <int32_t>product.node_count()
                product.offsets.push(<int32_t>product.edges.size())
            for member in range(components.starts[number], components.starts[number + 1]):
                placed[components.members[member]] = node
        for number in range(source_count):
            for at in range(search.offsets[number], search.offsets[number + 1]):
                child = search.edges[at]
                child = ~child if child < 0 else placed[child]
                if child >= 0:
                    product.edges.push(child)
            if product.edges.size() > product.offsets.back():
                product.offsets.push(<int32_t>product.edges.size())
                product.sources.push(search.sources.ids[number])
    return product


def on_closed_walks(Meter meter not None, list products, list domains):
    """Narrows the domains of a cycle of atoms to vertices that some laps of it lead back to.

    Product i leads from domain i to the next. An answer closes after one lap, so this loses none,
    and it empties the domains on acyclic data, which calibration one atom at a time cannot.
    """
    cdef Components components = Components.__new__(Components)
    cdef Vec[int32_t] offsets, edges
    cdef Vec[int64_t] bases     # per atom: its domain's nodes, then its product's
    cdef Vec[uint8_t] returns
    cdef Product product
    cdef Domain domain, following, kept
    cdef int64_t step, at, number, count = len(products)
    bases.push(0)
    for step in range(count):
        bases.push(bases.back() + len(domains[step]) + (<Product?>products[step]).node_count())
    if 2 * bases.back() + sum([each.size for each in products]) >= INT32_MAX:
        too_many()
    offsets.push(0)
    for step in range(count):
        product, domain, following = products[step], domains[step], domains[(step + 1) % count]
        with nogil:
            meter.tick(domain.ids.size() + product.node_count() + product.edges.size())
            add_lap_step(
                &offsets, &edges, product, domain, following, bases[step], bases[(step + 1) % count]
            )
    with nogil:
        components.find(meter, offsets.span(0, offsets.size()), edges.span(0, 0), bases.back())
        returns.assign(bases.back(), 0)
        for number in range(components.starts.size() - 1):
            if components.starts[number + 1] - components.starts[number] > 1:
                for at in range(components.starts[number], components.starts[number + 1]):
                    returns[components.members[at]] = 1
    narrowed = []
    for step in range(count):
        domain = domains[step]
        kept = new_domain(domain.limit)
        with nogil:
            for at in range(domain.ids.size()):
                if returns[bases[step] + at]:
                    kept.ids.push(domain.ids[at])
        narrowed.append(domain.narrowed(meter, kept))
    return narrowed


cdef int add_lap_step(
    Vec[int32_t]* offsets, Vec[int32_t]* edges, Product product, Domain domain, Domain following,
    int64_t base, int64_t following_base,
) except -1 nogil:
    cdef int64_t at, node, first_edge = edges.size(), shift = base + domain.ids.size()
    cdef int32_t position
    for at in range(domain.ids.size()):
        edges.push(-1)
        offsets.push(<int32_t>edges.size())
    for at in range(product.sources.size()):
        position = domain.position(product.sources[at])
        if position >= 0:
            edges[0][first_edge + position] = <int32_t>(shift + product.first_source() + at)
    for node in range(product.node_count()):
        if node < product.targets.size():
            position = following.position(product.targets[node])
            if position >= 0:
                edges.push(<int32_t>(following_base + position))
        for at in range(product.offsets[node], product.offsets[node + 1]):
            edges.push(<int32_t>(shift + product.edges[at]))
        offsets.push(<int32_t>edges.size())
    return 0
