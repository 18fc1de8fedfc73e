"""Reconciling one participant's part of a file that has other participants' rows too."""

import pytest

from ledger import Ledger, LedgerError
from tests.settlement.allocation.market import AT, market
from tests.support import codes

PERIOD = "2025-01"
# The header of each kind of table, and the form of a row in it.
TABLES = {
    "lines": ("participant,kind,amount", "{name},energy,{amount}"),
    "intervals": (
        "participant,resource,interval_end,kind,amount",
        "{name},{name}," + AT + ",energy,{amount}",
    ),
}


@pytest.fixture
def reconcile(story, tmp_path):
    """A buys 5,000, B 3,000 and C 2,000. B is billed through A."""
    market(story).send(
        "participant.registered", participant="B", role="du", direct_member="A", from_period=PERIOD
    )
    story.final(PERIOD, allow_gaps=True)

    def compare(*lines, participant="A"):
        path = tmp_path / "theirs.csv"
        path.write_text("\n".join(lines))
        with Ledger(story.path, read_only=True) as ledger:
            return ledger.reconcile(PERIOD, path, participant=participant)

    return compare


def list_notes(result):
    return {note["code"]: note["values"] for note in result["diagnostics"]}


@pytest.mark.parametrize("table", TABLES)
def test_other_participants_rows_are_skipped_but_an_unknown_id_differs(reconcile, table):
    header, row = TABLES[table]

    def compare(**amounts):
        rows = [row.format(name=name, amount=amount) for name, amount in amounts.items()]
        return reconcile(header, *rows)

    def list_differences(**amounts):
        return [
            (row["participant"], row["difference"]) for row in compare(**amounts)["differences"]
        ]

    result = compare(A=-5000, B=-3000, C=-2000, GEN=6000)
    assert result["agrees"]
    assert [total["theirs"] for total in result["totals"]] == ["-8000.00"]
    assert list_notes(result)["participants_not_compared"] == {"participants": ["C", "GEN"]}
    assert list_differences(A=-5000, B=-3001, X=7, GEN=6000) == [("B", "-1.00"), ("X", "7.00")]
    assert list_differences(GEN=6000) == [("A", "5000.00"), ("B", "3000.00")]


@pytest.mark.parametrize("table", TABLES)
def test_a_participant_that_neither_side_has_is_refused(reconcile, table):
    header, row = TABLES[table]
    with pytest.raises(LedgerError) as error:
        reconcile(header, row.format(name="A", amount=-1), participant="a")
    assert codes(error) == ["participant_not_on_statement"]

    only_in_file = reconcile(header, row.format(name="X", amount=7), participant="X")
    assert [row["difference"] for row in only_in_file["differences"]] == ["7.00"]


def test_other_participants_pairs_are_skipped(reconcile):
    result = reconcile("seller,buyer,amount", "GEN,A,3000", "GEN2,A,2000", "GEN,C,1200")
    assert result["agrees"]
    assert list_notes(result)["pairs_not_compared"] == {"count": 1}
    assert len(reconcile("seller,buyer,amount", "GEN,C,1200")["differences"]) == 2


def test_the_hint_for_an_ambiguous_table_names_no_flag_that_the_command_lacks(reconcile):
    with pytest.raises(LedgerError) as error:
        reconcile("participant,kind,seller,buyer,amount", "A,energy,GEN,A,1")
    assert codes(error) == ["ambiguous_kind"]
    assert "--kind" not in error.value.diagnostic.hint
