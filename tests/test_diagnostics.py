import ast
import pickle
import re
from pathlib import Path

from ledger import Held, LedgerError
from ledger.diagnostics import Diagnostic

CONFLICT = Diagnostic(
    "conflicting_rows",
    "conflicting readings in reread.csv",
    "12 readings differ.\nThe period cannot be settled.",
    "wesm-ledger import reread.csv --revision 1",
    {"rows": 12},
)


def test_a_terminal_shows_the_detail_and_the_hint_on_lines_of_their_own():
    assert CONFLICT.render("warning").splitlines() == [
        "warning: conflicting readings in reread.csv",
        "  12 readings differ.",
        "  The period cannot be settled.",
        "  hint: wesm-ledger import reread.csv --revision 1",
    ]


def test_the_text_for_json_and_logs_is_one_line():
    assert str(CONFLICT) == (
        "conflicting readings in reread.csv. 12 readings differ. The period cannot be settled."
        " Hint: wesm-ledger import reread.csv --revision 1"
    )


def test_a_hold_lists_each_reason_once():
    held = Held([CONFLICT, CONFLICT])
    assert held.diagnostics == [CONFLICT]
    assert held.reasons == [str(CONFLICT)]


def test_programs_can_still_raise_the_public_errors_with_plain_text():
    assert str(LedgerError("no")) == "no"
    assert Held(["wait"]).reasons == ["wait"]


def test_an_error_keeps_its_diagnostic_across_processes():
    assert pickle.loads(pickle.dumps(LedgerError(CONFLICT))).diagnostic == CONFLICT


def list_literal_hints():
    """Return the source's hints that are given by keyword, with `{}` for each inserted value."""
    root = Path(__file__).parent.parent
    hints = []
    for path in (*root.glob("ledger/**/*.py"), *root.glob("consumers/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not (isinstance(node, ast.keyword) and node.arg == "hint"):
                continue
            parts = node.value.values if isinstance(node.value, ast.JoinedStr) else [node.value]
            texts = [part.value if isinstance(part, ast.Constant) else "{}" for part in parts]
            hints.append("".join(texts))
    return hints


def test_a_hint_starts_in_lower_case_and_has_no_full_stop():
    hints = list_literal_hints()
    assert len(hints) > 100
    assert [hint for hint in hints if re.search(r"^[A-Z][a-z]|\.$|\. [A-Z][a-z]", hint)] == []
