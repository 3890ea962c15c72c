"""The examples of Abo Khamis et al., Output-Sensitive Evaluation of Acyclic CRPQs."""

import pytest

from benchmarks.families import FAMILIES, FULL_STAR
from crpq_store.planner import plan
from tests import oracle
from tests.test_oracle import as_tuples

RUNNING_EXAMPLE = """Q(A, C, E, G, H) = r1(A, B) ∧ r2(B, C) ∧ r3(B, D) ∧ r4(E, D) ∧
    r5(A, F) ∧ r6(F, G) ∧ r7(F, H) ∧ r8(F, I) ∧ r9(I, J)"""


def widths(found):
    return found.contraction_width, found.fractional_hypertree_width


def test_running_example():
    expected = {
        "name": "Q",
        "free": ["A", "C", "E", "G", "H"],
        "acyclic": True,
        "free_connex": False,
        "contraction_width": 1,
        "fractional_hypertree_width": 3,
        "elimination_order": ["D", "J", "I"],
        "complexity": "O(|E| + |E|·OUT^(1/2)·|V|^(1/2) + OUT·|V|)",
        "bags": [
            {
                "free": ["A", "C", "E"],
                "elimination_order": ["D", "G", "H", "J", "I", "F"],
                "promoted": ["B"],
                "atoms": ["r1(A, B)", "r2(B, C)", "r3/^r4(B, E)"],
            },
            {
                "free": ["A", "G", "H"],
                "elimination_order": ["C", "E", "D", "B", "J", "I"],
                "promoted": ["F"],
                "atoms": ["r5(A, F)", "r6(F, G)", "r7(F, H)"],
            },
        ],
        "filters": ["r8(F, I)", "r9(I, J)"],
    }
    found = plan(RUNNING_EXAMPLE).to_dict()
    assert {key: found[key] for key in expected} == expected


@pytest.mark.parametrize("k", [2, 3, 7])
def test_a_path_contracts_to_one_atom(k):
    atoms = ", ".join(f"r{i}(X{i}, X{i + 1})" for i in range(1, k + 1))
    found = plan(f"Q(X1, X{k + 1}) :- {atoms}")
    assert widths(found) == (0, 2)
    assert found.complexity == "O(|E| + |E|·OUT^(1/2) + OUT)"
    composed = "/".join(f"r{i}" for i in range(1, k + 1))
    assert [bag["atoms"] for bag in found.bags] == [[f"{composed}(X1, X{k + 1})"]]


@pytest.mark.parametrize("chosen", range(32))
def test_a_path_has_width_zero_whichever_variables_are_free(chosen):
    free = ", ".join(f"X{i}" for i in range(5) if chosen >> i & 1)
    atoms = ", ".join(f"r(X{i}, X{i + 1})" for i in range(4))
    assert plan(f"Q({free}) :- {atoms}").contraction_width == 0


@pytest.mark.parametrize("k", [3, 4, 20])
def test_a_star_has_width_one_however_wide(k):
    leaves = [f"X{i}" for i in range(k)]
    found = plan(f"Q({', '.join(leaves)}) :- {', '.join(f'r(Y, {leaf})' for leaf in leaves)}")
    assert widths(found) == (1, k)
    assert [bag["promoted"] for bag in found.bags] == [["Y"]]


@pytest.mark.parametrize(
    ("text", "order", "atoms"),
    [
        (
            "Q(A, B, D) = r1(A, B) ∧ r2(B, C) ∧ r3(B, D) ∧ r4(A, E) ∧ r5(E, F)",
            ["C", "F", "E"],
            [["r1(A, B)"], ["r3(B, D)"]],
        ),
        (
            "Q(X, Y, U) = r1(X, Y) ∧ r2(Y, Z) ∧ r3(Z, W) ∧ r4(X, U)",
            ["W", "Z"],
            [["r1(X, Y)"], ["r4(X, U)"]],
        ),
    ],
)
def test_free_connex_queries_have_width_zero(text, order, atoms):
    found = plan(text)
    assert found.free_connex
    assert widths(found) == (0, 1)
    assert found.elimination_order == order
    assert [bag["atoms"] for bag in found.bags] == atoms


@pytest.mark.parametrize(
    ("family", "expected", "vertices", "edges"),
    [
        (FAMILIES["empty-hub"], (0, 1), 2 * 5 + 1, 4 * 5),
        (FAMILIES["two-path"], (0, 2), 3 * 5 + 3, 3 * 5 + 2),
        (FAMILIES["three-star"], (1, 3), 2 * 5 + 5, 2 * 5 + 4),
        (FULL_STAR, (1, 3), 3 * 5 + 1, 3 * 5),
    ],
)
def test_appendix_examples(family, expected, vertices, edges):
    graph = family.edges(5)
    assert widths(plan(family.query)) == expected
    assert (len(oracle.vertices(graph)), len(graph)) == (vertices, edges)
    assert len(oracle.evaluate(as_tuples(family.query), graph)) == family.answers(5)


@pytest.mark.parametrize("body", ["r(X, X)", "r1(X, Y) ∧ r2(X, Y)", "r1(X, Y) ∧ r2(Y, X)"])
def test_loops_and_parallel_atoms_are_cycles(body):
    found = plan(f"Q(X) = {body}")
    assert not found.acyclic
    assert widths(found) == (None, None)
