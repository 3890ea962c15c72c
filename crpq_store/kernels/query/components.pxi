# Strongly connected components, by Tarjan's algorithm without recursion.

cdef struct Frame:
    int32_t node
    int32_t edge        # the next edge to follow
    int32_t entered     # the node's number in order of entry


cdef int find_components(
    Meter meter, Vec[int32_t]* offsets, Vec[int32_t]* edges, int64_t first,
    Vec[int32_t]* members, Vec[int32_t]* starts,
) except -1 nogil:
    """Component c is `members[starts[c] : starts[c + 1]]`, and has edges only to earlier ones.

    An edge to node n is written `first + n`. Smaller numbers lead out of the graph.
    """
    # By node: 0 before entry, then the earliest entry that it reaches, then INT32_MAX once placed.
    cdef Vec[int32_t] low, unplaced
    cdef Vec[Frame] frames
    cdef int32_t root, child, entered = 0
    cdef Frame frame
    low.assign(offsets.size() - 1, 0)
    starts.push(0)
    for root in range(low.size()):
        if low[root]:
            continue
        entered += 1
        low[root] = entered
        frame = Frame(root, offsets[0][root], entered)
        while True:
            if frame.edge < offsets[0][frame.node + 1]:
                child = <int32_t>(edges[0][frame.edge] - first)
                if child >= 0 and not low[child]:
                    # The edge is looked at again on the way back, to take the child's low.
                    frames.push(frame)
                    entered += 1
                    low[child] = entered
                    frame = Frame(child, offsets[0][child], entered)
                    continue
                if child >= 0:
                    low[frame.node] = min(low[frame.node], low[child])
                frame.edge += 1
                continue
            meter.tick(1 + frame.edge - offsets[0][frame.node])
            unplaced.push(frame.node)
            if low[frame.node] == frame.entered:
                while unplaced.size() and low[unplaced.back()] >= frame.entered:
                    low[unplaced.back()] = INT32_MAX
                    members.push(unplaced.pop())
                starts.push(<int32_t>members.size())
            if not frames.size():
                break
            frame = frames.pop()
    return 0
