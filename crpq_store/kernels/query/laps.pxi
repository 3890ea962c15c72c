# Pruning around a cycle of atoms.

def on_closed_walks(Meter meter not None, list products, list domains):
    """Narrows the domains of a cycle of atoms to vertices that some laps of it lead back to.

    Product i leads from domain i to the next. An answer closes after one lap, so this loses none,
    and it empties the domains on acyclic data, which calibration one atom at a time cannot.
    """
    cdef Vec[int32_t] offsets, edges, members, starts
    cdef Vec[int64_t] bases     # per atom: its domain's nodes, then its product's
    cdef Vec[uint8_t] returns
    cdef Product product
    cdef Domain domain, following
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
        find_components(meter, &offsets, &edges, 0, &members, &starts)
        returns.assign(bases.back(), 0)
        for number in range(starts.size() - 1):
            if starts[number + 1] - starts[number] > 1:
                for at in range(starts[number], starts[number + 1]):
                    returns[members[at]] = 1
    narrowed = []
    for step, domain in enumerate(domains):
        narrowed.append(domain.marked(meter, domain, returns.span(bases[step], 0)))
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
    for at in range(product.sources.ids.size()):
        position = domain.position(product.sources.ids[at])
        if position >= 0:
            edges[0][first_edge + position] = <int32_t>(shift + product.first_source() + at)
    for node in range(product.node_count()):
        if node < product.targets.ids.size():
            position = following.position(product.targets.ids[node])
            if position >= 0:
                edges.push(<int32_t>(following_base + position))
        for at in range(product.offsets[node], product.offsets[node + 1]):
            edges.push(<int32_t>(shift + product.edges[at]))
        offsets.push(<int32_t>edges.size())
    return 0
