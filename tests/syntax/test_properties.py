from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from lark import UnexpectedInput

from crpq_store.syntax import parse, parse_path, parse_strict, print_path, print_term, tree
from crpq_store.syntax.diagnostics import render
from crpq_store.syntax.formatter import format_text
from crpq_store.syntax.tokens import grammar, tokenize
from tests.syntax.strategies import document, edited, names, paths


@given(paths)
def test_a_printed_path_parses_back(path):
    assert parse_path(print_path(path)) == path


@given(names)
def test_a_printed_constant_parses_back_and_hides_nothing(name):
    printed = print_term(tree.Constant(name))
    assert parse_strict(f"Q(X) :- a(X, {printed})").rules[0].atoms[0].target.value == name
    assert printed.isprintable()


def comments(text):
    return [token.rstrip() for token in tokenize(text) if token.type == "COMMENT"]


def test_formatting_keeps_meaning_and_comments_and_is_idempotent():
    random = Random(1)
    for _ in range(300):
        text = document(random)
        formatted = format_text(text)
        before, after = parse_strict(text), parse_strict(formatted)
        assert (after.rules, after.prefixes) == (before.rules, before.prefixes), text
        assert comments(formatted) == comments(text), text
        assert format_text(formatted) == formatted, text


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_formatting_keeps_the_line_ending(ending):
    assert format_text(f"# c{ending}Q(X):-a(X,Y)") == f"# c{ending}Q(X) :- a(X, Y).{ending}"


def lark_accepts(text):
    try:
        grammar().parse(text, start="start")
    except UnexpectedInput:
        return False
    return True


def test_cutting_into_pieces_accepts_just_what_the_grammar_does():
    random = Random(2)
    verdicts = set()
    for _ in range(500):
        text = edited(random, document(random))
        # The grammar leaves it to the parser to refuse these two.
        if any(token.type == "BAD_NAME" for token in tokenize(text)):
            continue
        found = parse(text).diagnostics
        ours = all(d.code != "syntax" or "ends at its colon" in d.message for d in found)
        assert ours == lark_accepts(text), text
        verdicts.add(ours)
    assert verdicts == {True, False}


def test_one_missing_token_is_one_syntax_error():
    rules = [
        'A(X, Y) :- (a|^b){1,3}/c+(X, "v"), !(d|^e)(X, Y), X != $p.',
        "B(X) :- <http://x/p>*(X, Z), b(Z, 7), c(Z, _).",
        "C() :- a(U, V).",
    ]
    text = "\n".join(rules)
    for token in tokenize(text):
        found = parse(f"{text[: token.start_pos]} {text[token.end_pos :]}")
        assert len([each for each in found.diagnostics if each.code == "syntax"]) <= 1, token
        assert len(found.rules) >= 2, token


@given(st.text() | st.text(alphabet='Qa(),.:-="<>#!^|/{}1$_ \n\\'))
def test_any_text_gives_diagnostics_that_lie_inside_it(text):
    found = parse(text).diagnostics
    assert all(0 <= each.span.start <= each.span.end <= len(text) for each in found)
    assert render(text, found).replace("\n", "").isprintable()
