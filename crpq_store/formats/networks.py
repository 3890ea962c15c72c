"""Reads NetworkX graphs."""

from __future__ import annotations

import functools
from typing import Any

from crpq_store.formats.options import Progress, option
from crpq_store.formats.roles import GIVE_LABEL, listed, plain, role_of
from crpq_store.formats.sink import Sink

_REPORT_EVERY = 4096
_NAME_IT = f"name the attribute with {option('columns', 'source,ATTRIBUTE,target')}"


def read_network(graph: Any, sink: Sink, progress: Progress | None) -> None:
    """Labels come from an attribute with a usual name, or from a multigraph's keys if text."""
    options = sink.options
    wanted = options.picks[1] if options.picks else None
    both_ways = not graph.is_directed()
    total = graph.number_of_edges() if progress else None
    edges = graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
    label_keys = functools.lru_cache(maxsize=256)(_label_keys)
    number = 0
    for number, (source, target, *key, attributes) in enumerate(edges, 1):
        if number % _REPORT_EVERY == 0:
            sink.check()
            if progress:
                progress(number, total)
        label = options.label
        if label is None:
            keys = label_keys(tuple(attributes), wanted)
            if len(keys) == 1:
                label = attributes[keys[0]]
            elif not keys and key and isinstance(key[0], str):
                label = key[0]
            else:
                sink.reject(_why_no_label(source, target, keys), number)
                continue
        if sink.add(source, label, target, number) and both_ways:
            sink.add(target, label, source, number)
    if progress:
        progress(number, total)


def _label_keys(keys: tuple[Any, ...], wanted: str | int | None) -> list[Any]:
    if wanted is not None:
        return [key for key in keys if key == wanted]
    usual = [key for key in keys if isinstance(key, str) and role_of(key) == 1]
    return [key for key in usual if plain(key) == "label"] or usual


def _why_no_label(source: object, target: object, keys: list[Any]) -> str:
    edge = f"the edge from {listed([str(source)])} to {listed([str(target)])}"
    if keys:
        return f"{edge} could be labelled by any of {listed(keys)}; {_NAME_IT}"
    return f"{edge} has no `label` attribute; label every edge with {GIVE_LABEL}, or {_NAME_IT}"
