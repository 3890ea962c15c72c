from crpq_store.formats import ReadOptions, read_edges

EDGES = [
    ("Ann Lee", "knows", "Bo"),
    ("Bo", "knows", "Zoë"),
    ("Zoë", "lives in", "São Paulo"),
    ("Bo", "likes", "007"),
]


def edges_of(batch):
    vertices, labels = batch.vertices.view(), batch.labels.view()
    return {(vertices[s], labels[label], vertices[t]) for s, label, t in batch.rows.tolist()}


def read(source, **options):
    return edges_of(read_edges(source, ReadOptions(**options)).batch)


def table(rows, separator="\t", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def chain(count, start=0):
    return [(f"v{i}", "next", f"v{i + 1}") for i in range(start, start + count)]
