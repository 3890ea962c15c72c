"""The query language: text to tree and diagnostics, and back. It knows no graph."""

from crpq_store.syntax.checks import missing_parameter_error, rule_warnings
from crpq_store.syntax.parser import parse, parse_path, parse_strict
from crpq_store.syntax.printer import print_name, print_path, print_term, print_vertex

__all__ = [
    "missing_parameter_error",
    "parse",
    "parse_path",
    "parse_strict",
    "print_name",
    "print_path",
    "print_term",
    "print_vertex",
    "rule_warnings",
]
