"""Each case in golden/ is `=== title`, a query, then `--- format` and what it prints.

After a wanted change, run with CRPQ_UPDATE_GOLDEN=1 and read the difference.
"""

import os
import re
from pathlib import Path

import pytest

from crpq_store.planner import RuleFacts, plan, plan_query

CASE = re.compile(
    r"^=== ([^\n]*)\n(.*?)\n--- (\w+)\n(.*?)\n*(?=^=== |\Z)", re.DOTALL | re.MULTILINE
)


def printed(query, format):
    if format != "fates":
        return plan(query).render(format)
    (rule,) = plan_query(query).rules
    facts = RuleFacts(rule)
    lines = [
        f"{variable.name} {fate.reason}" + (f" [{fate.into}]" if fate.into else "")
        for variable, fate in zip(rule.variables, facts.fates, strict=True)
    ]
    return "\n".join([facts.summary, *lines])


@pytest.mark.parametrize(
    "file", sorted((Path(__file__).parent / "golden").iterdir()), ids=lambda file: file.name
)
def test_golden(file):
    recorded = file.read_text("utf-8")
    cases = CASE.findall(recorded)
    assert len(cases) == recorded.count("=== ") > 0
    current = "\n".join(
        f"=== {title}\n{query}\n--- {format}\n{printed(query, format)}\n"
        for title, query, format, _ in cases
    )
    if os.environ.get("CRPQ_UPDATE_GOLDEN"):
        file.write_text(current, "utf-8")
    assert current == recorded
