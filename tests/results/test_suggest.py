import pytest

from crpq_store.graph import Graph
from crpq_store.suggest import nearest, unknown_label_warning, unknown_vertex_warning

NAMES = [
    "dog.n.01",
    "Zürich",
    "New York City",
    "depends_on",
    "http://xmlns.com/foaf/0.1/knows",
    "http://xmlns.com/foaf/0.1/name",
]


def graph_of(names):
    return Graph.from_edges((name, "is", "thing") for name in names)


@pytest.fixture(scope="module", params=[0, 5000])
def named(request):
    return graph_of([*(f"http://example.org/item/{i}" for i in range(request.param)), *NAMES])


def near(graph, wanted):
    return nearest(wanted, graph.vertex_names, lambda name: graph.find_vertex(name) is not None)


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        ("dog", "dog.n.01"),
        ("dgo.n.01", "dog.n.01"),
        ("zurich", "Zürich"),
        ("new york city", "New York City"),
        ("dependsOn", "depends_on"),
        (" depends_on ", "depends_on"),
        ("knows", "http://xmlns.com/foaf/0.1/knows"),
        ("http://xmlns.com/foaf/0.1/know", "http://xmlns.com/foaf/0.1/knows"),
    ],
)
def test_the_intended_name_is_offered(named, wanted, expected):
    assert near(named, wanted) == [expected]


@pytest.mark.parametrize("wanted", ["qqqqqq", "", "\ud800", "x" * 1_000_000], ids=len)
def test_nothing_is_offered_when_nothing_is_near(named, wanted):
    assert near(named, wanted) == []


def test_a_name_no_longer_in_use_is_not_offered(named):
    assert nearest("dog", named.vertex_names, lambda name: False) == []


def test_a_slip_is_found_past_the_scanned_names_with_few_look_ups():
    graph = graph_of([*map(str, range(140_000)), "the last one"])
    asked = []

    def accept(name):
        asked.append(name)
        return graph.find_vertex(name) is not None

    assert nearest("the lsat one", graph.vertex_names, accept) == ["the last one"]
    assert len(asked) < 3000


def test_warnings_quote_names_as_text():
    graph = Graph.from_edges([("red\x1b[0m", "knows", "bo")])
    assert unknown_label_warning(graph, "know") == (
        'no edge has the label "know"; did you mean "knows"?'
    )
    assert unknown_vertex_warning(graph, "red") == (
        'the graph has no vertex "red"; did you mean "red\\u001b[0m"?'
    )
    assert unknown_vertex_warning(Graph.from_edges([]), "a") == 'the graph has no vertex "a"'
