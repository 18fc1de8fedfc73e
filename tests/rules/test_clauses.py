"""The table of clauses must keep up with the code."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
ROWS = [
    line.split(" | ")
    for line in (ROOT / "docs/rules/clauses.md").read_text("utf-8").splitlines()
    if line.startswith(("| NSS", "| APDM", "| DC"))
]


def test_every_file_and_test_that_the_table_names_exists():
    named = re.findall(
        r"`((?:ledger|tests)/[^`:]+)(?:::([^`]+))?`", " ".join(cell for row in ROWS for cell in row)
    )
    missing = [
        (path, test)
        for path, test in named
        if not (ROOT / path).is_file()
        or (test and f"def {test}(" not in (ROOT / path).read_text("utf-8"))
    ]
    assert named and missing == []


def test_every_clause_has_code_and_a_test_or_says_why_not():
    unanswered = [
        clause
        for clause, _, code, test in ROWS
        if not code.startswith("Not ") and not (code.startswith("`ledger/") and "::test_" in test)
    ]
    assert ROWS and unanswered == []
