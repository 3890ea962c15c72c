"""Reads graphs and indexes back as plain Python values."""

from crpq_store.graph import Batch


def batch_of(edges):
    batch = Batch()
    batch.add_rows(edges)
    return batch


def edges_of(graph):
    vertices, labels = graph.vertex_names, graph.label_names
    edges = [
        edge
        for sources, kinds, targets in graph.edge_batches(1000)
        for edge in zip(
            vertices.take(sources), labels.take(kinds), vertices.take(targets), strict=True
        )
    ]
    assert len(edges) == len(set(edges)) == graph.edge_count
    return set(edges)


def triples_of(index):
    """(label, key, value) for each edge, in the index's order."""
    labels, starts, keys, values = (column.tolist() for column in index.columns())
    return [
        (label, keys[edge], values[edge])
        for label, start, stop in zip(labels, starts, starts[1:], strict=False)
        for edge in range(start, stop)
    ]


def random_edges(random, count, vertices, labels=3):
    return [
        (
            f"v{random.randrange(vertices)}",
            f"l{random.randrange(labels)}",
            f"v{random.randrange(vertices)}",
        )
        for _ in range(count)
    ]
