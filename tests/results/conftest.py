import numpy as np
import pytest

from crpq_store.graph import Graph
from crpq_store.results import Result


@pytest.fixture(scope="package")
def graph():
    """A chain v0, v1, ... with a few awkward names beside it."""
    chain = [(f"v{i}", "next", f"v{i + 1}") for i in range(50_000)]
    return Graph.from_edges([*chain, ("<b>&$x$", "odd", "\x1b[31m"), ("ü" * 300_000, "odd", "猫")])


@pytest.fixture(params=["ids", "text"])
def result_of(request, graph):
    """Makes a result of either kind: a local store's, or a socket client's."""

    def make(columns, rows):
        if request.param == "text":
            return Result.from_rows(columns, [list(row) for row in rows])
        return id_result(graph, columns, rows)

    return make


def id_result(graph, columns, rows):
    ids = [
        np.array([graph.find_vertex(row[i]) for row in rows], np.int32) for i in range(len(columns))
    ]
    return Result(tuple(columns), ids, graph.vertex_names, len(rows), ())


def pairs(count):
    """Distinct rows whose first column descends and whose second repeats."""
    return [(f"v{count - i}", f"v{i % 7}") for i in range(count)]
