"""What is said of the word under the cursor, in Markdown."""

from __future__ import annotations

import re

from crpq_store.lint.analysis import Analysis, Reading, Word
from crpq_store.lint.vocabulary import Vocabulary
from crpq_store.planner import RuleFacts, atom_text, link_text
from crpq_store.results.display import counted
from crpq_store.syntax import print_name, print_vertex, tree
from crpq_store.syntax.diagnostics import Span, shorten

_LONGEST_CODE = 300
_MOST_BAGS = 20
_MEANINGS = {
    "BAR": "`p|q`: a walk that matches `p` or `q`. It binds loosest of all operators.",
    "SLASH": "`p/q`: a walk that matches `p`, followed by one that matches `q`.",
    "CARET": "`^p`: the inverse of `p`, walked backwards from target to source.",
    "STAR": "`p*`: zero or more times `p`. Zero times joins every vertex to itself.",
    "PLUS": "`p+`: one or more times `p`.",
    "QUESTION": "`p?`: zero or one time `p`. Zero times joins every vertex to itself.",
    "BANG": "`!(a|^b)`: one edge whose label is not listed. It goes forwards if the list has "
    "plain labels, and backwards if it has labels with `^`.",
    "UNDERSCORE": "`_` as a path: one edge with any label.",
    "EPSILON": "`ε` or `()`: the empty path, which joins every vertex to itself.",
    "UNEQUAL": "`X != Y`: the two differ in name. Against a list, it means none of them.",
    "IF": "`head :- body`: the head's values for which every item of the body holds.",
    "PREFIX": "`prefix ex: <iri>`: below this line, `ex:name` is short for `<iriname>`.",
}


def hover(analysis: Analysis, offset: int, graph: Vocabulary | None) -> tuple[Span, str] | None:
    section = analysis.section_at(offset + 1)
    if section is None:
        return None
    reading, found = section.reading, analysis.word_at(offset)
    at = offset - section.offset
    if found and (text := _of_word(reading, found[1], graph)):
        return section.place(found[1].token.start_pos, found[1].token.end_pos), text
    for facts in reading.plans:
        head = facts.plan.rule.head_span
        if head.start <= at <= head.end:
            return section.locate(head), _of_rule(facts)
    for rule in reading.rules:
        for node in (node for atom in rule.atoms for node in tree.walk(atom.path)):
            if isinstance(node, tree.Empty) and node.span.start <= at < node.span.end:
                return section.locate(node.span), _MEANINGS["EPSILON"]
    return None


def _of_word(reading: Reading, word: Word, graph: Vocabulary | None) -> str | None:
    token, role = word
    if role == "count" or token.type in ("LBRACE", "RBRACE"):
        return _of_bounds(reading, token.end_pos)
    if role in ("operator", "keyword"):
        return _MEANINGS.get(token.type)
    if role == "parameter":
        return f"{_code(token)} is a parameter: a vertex, or a list of them, given with the query."
    if role == "variable":
        return _of_variable(reading, word)
    for node in reading.names:
        if node.span.start == token.start_pos:
            return _of_name(node, graph)
    return None


def _of_rule(facts: RuleFacts) -> str:
    plan = facts.plan
    head = _code(f"{plan.rule.name}({', '.join(plan.names(plan.head))})")
    if plan.acyclic:
        lines = [
            f"{head} is acyclic and {'' if facts.free_connex else 'not '}free-connex.",
            "",
            f"- contraction width {facts.contraction_width}",
            f"- fractional hypertree width {facts.fractional_hypertree_width}",
            f"- bound {_code(facts.complexity)}",
        ]
        if facts.elimination_order:
            lines.append(f"- elimination order {_code(', '.join(facts.elimination_order))}")
    else:
        lines = [f"{head} is cyclic through {_code(', '.join(facts.cycle))}, so it has no widths."]
    for number, bag in enumerate(facts.bags[:_MOST_BAGS], 1):
        free = _code(", ".join(plan.names(bag.ends))) if bag.ends else "no variable"
        promoted = f", promoted {_code(', '.join(plan.names(bag.promoted)))}" * bool(bag.promoted)
        lines += ["", f"Bag {number}: {free}{promoted}"]
        lines += (f"- {_code(link_text(plan, link))}" for link in bag.links)
    if len(facts.bags) > _MOST_BAGS:
        lines += ["", f"... and {counted(len(facts.bags) - _MOST_BAGS, 'more bag')}"]
    if facts.filters:
        lines += ["", f"Filters: {_code(', '.join(atom_text(plan, n) for n in facts.filters))}"]
    for note in facts.notes:
        lines += ["", _prose(note)]
    return "\n".join(lines)


def _of_variable(reading: Reading, word: Word) -> str | None:
    start = word.token.start_pos
    for facts in reading.plans:
        if not facts.plan.rule.span.start <= start < facts.plan.rule.span.end:
            continue
        for variable, fate in zip(facts.plan.variables, facts.fates, strict=True):
            term = variable.term
            if not isinstance(term, tree.Variable) or term.name != word.token:
                continue
            if not term.anonymous or term.span.start == start:
                into = f", into {_code(fate.into)}" if fate.into else ""
                return f"{_code(variable.name)} {_prose(fate.reason)}{into}."
    return None


def _of_bounds(reading: Reading, end: int) -> str | None:
    nodes = (n for rule in reading.rules for atom in rule.atoms for n in tree.walk(atom.path))
    around = [n for n in nodes if isinstance(n, tree.Repeat) and n.span.start < end <= n.span.end]
    if not around:
        return None
    low, high = around[-1].low, around[-1].high
    if high is None:
        return f"`p{{{low},}}`: {low} or more times `p`."
    if low == high:
        return f"`p{{{low}}}`: exactly {counted(low, 'time')} `p`."
    return f"`p{{{low},{high}}}`: from {low} to {high} times `p`."


def _of_name(node: tree.Label | tree.Constant, graph: Vocabulary | None) -> str:
    if isinstance(node, tree.Constant):
        return f"The vertex {_code(print_vertex(node.value))}."
    size = f": {counted(graph.labels.get(node.name, 0), 'edge')}" if graph else ""
    return f"The label {_code(print_name(node.name))}{size}."


def _code(text: str) -> str:
    """A code span that nothing in `text` can close."""
    text = shorten(text, _LONGEST_CODE)
    if "`" not in text:
        return f"`{text}`"
    fence = "`" * (1 + max(map(len, re.findall("`+", text))))
    return f"{fence} {text} {fence}"


def _prose(text: str) -> str:
    """Text that may quote a user's atoms, kept from being read as Markdown."""
    return re.sub(r"[\\`*_\[\]<>&~$]", r"\\\g<0>", text.replace("`!=`", "!="))
