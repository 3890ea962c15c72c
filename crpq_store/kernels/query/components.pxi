# Strongly connected components, by Tarjan's algorithm without recursion.

cdef struct Frame:
    int32_t node
    int32_t edge        # the next edge to follow
    int32_t entered     # the node's number in order of entry


@cython.final
cdef class Components:
    """The components of a graph given as offsets and edges. Negative edges lead out of it."""

    # Component c is members[starts[c] : starts[c + 1]]. It has edges only to earlier ones.
    cdef Vec[int32_t] members
    cdef Vec[int32_t] starts
    # By node: 0 before entry, then the earliest entry that it reaches, then INT32_MAX once placed.
    cdef Vec[int32_t] low
    cdef Vec[int32_t] unplaced
    cdef Vec[Frame] frames

    cdef int find(
        self, Meter meter, const int32_t* offsets, const int32_t* edges, int64_t count
    ) except -1 nogil:
        cdef int32_t root, child, entered = 0
        cdef Frame frame
        self.low.assign(count, 0)
        self.starts.push(0)
        for root in range(count):
            if self.low[root]:
                continue
            entered += 1
            self.low[root] = entered
            frame = Frame(root, offsets[root], entered)
            while True:
                if frame.edge < offsets[frame.node + 1]:
                    child = edges[frame.edge]
                    if child >= 0 and not self.low[child]:
                        # The edge is looked at again on the way back, to take the child's low.
                        self.frames.push(frame)
                        entered += 1
                        self.low[child] = entered
                        frame = Frame(child, offsets[child], entered)
                        continue
                    if child >= 0:
                        self.low[frame.node] = min(self.low[frame.node], self.low[child])
                    frame.edge += 1
                    continue
                meter.tick(1 + offsets[frame.node + 1] - offsets[frame.node])
                self.leave(frame)
                if not self.frames.size():
                    break
                frame = self.frames.pop()
        self.low.release()
        self.frames.release()
        return 0

    cdef inline int leave(self, Frame frame) except -1 nogil:
        cdef int32_t member
        self.unplaced.push(frame.node)
        if self.low[frame.node] < frame.entered:
            return 0
        while self.unplaced.size() and self.low[self.unplaced.back()] >= frame.entered:
            member = self.unplaced.pop()
            self.low[member] = INT32_MAX
            self.members.push(member)
        self.starts.push(<int32_t>self.members.size())
        return 0
