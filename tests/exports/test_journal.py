"""Beancount itself reads and checks the journal."""

from collections import Counter
from decimal import Decimal

import pytest
from beancount import loader
from beancount.core.data import Open, Transaction

from ledger import Ledger
from tests.exports.markets import final, opening, shared, store, upstream
from tests.support import case, command, message


def checked(text):
    """The balance of each account, by the id that it stands for if it has one."""
    entries, errors, _ = loader.load_string(text)
    assert errors == []
    names = {e.account: e.meta.get("id", e.account) for e in entries if isinstance(e, Open)}
    balances = Counter()
    for posting in (
        p for entry in entries if isinstance(entry, Transaction) for p in entry.postings
    ):
        balances[names[posting.account]] += posting.units.number
    return balances


def journal(db, tmp_path, period=None):
    with Ledger(db, read_only=True) as ledger:
        ledger.export(period, path := tmp_path / "journal.beancount")
    return path.read_text("utf-8")


@pytest.mark.parametrize("name", ["whole-market", "pool"])
def test_the_journal_passes_and_owes_each_participant_its_lines(sqlite, tmp_path, name):
    messages, expected = case(name)
    balances, owed = checked(journal(store(sqlite, *messages), tmp_path)), Counter()
    for line in (line for statement in expected.values() for line in statement["lines"]):
        owed[line["participant"]] -= Decimal(line["amount"])
    assert {name: balances[name] for name in owed} == owed
    assert balances["Liabilities:RetentionPool"] == -Decimal(
        expected[max(expected)]["pool"]["closing"]
    )


def test_one_periods_journal_stands_alone(whole_market):
    db, expected = whole_market
    balances = checked(command("export", "2025-05", "--format", "beancount", "--db", db).stdout)
    assert balances["Equity:Opening"] == Decimal(expected["2025-05"]["pool"]["opening"])


def test_beancount_notices_a_centavo_missing_from_the_pool(sqlite, tmp_path):
    text = journal(shared(sqlite, "100", {"A": "1", "B": "3"}), tmp_path)
    _, errors, _ = loader.load_string(text.replace("25.00 PHP", "25.01 PHP"))
    assert "Balance failed" in errors[0].message


def test_any_id_gets_an_account_of_its_own_and_stays_text(db, tmp_path):
    names = [
        "DU-A",
        "du-a",
        "DU A",
        "DU--A",
        "A:B",
        "Parañaque",
        "电",
        '" 2025-01-01 close X ; \\',
        "a\\n\u2028b",
    ]
    balances = checked(journal(shared(db, "90", dict.fromkeys(names, "1")), tmp_path))
    assert [balances[name] for name in names] == [Decimal("-10.00")] * len(names)


def test_a_deferral_and_periods_issued_on_one_day_pass(sqlite, tmp_path):
    store(
        sqlite,
        *opening("A", balance="500"),
        message("distribution.deferred", period="2025-01"),
        *(upstream("1000", {"A": "1"}), final(date="2025-03-10")),
        message("distribution.released", period="2025-01", date="2025-03-10"),
        *(upstream("70", {"A": "1"}, "2025-02"), final("2025-02", "2025-03-10")),
    )
    balances = checked(journal(sqlite, tmp_path))
    assert (balances["2025-01"], balances["Liabilities:RetentionPool"]) == (0, Decimal("-70.00"))


def test_restated_rebates_and_interest_are_funded_and_leave_nothing_deferred(story, tmp_path):
    story.open(balance="4000.00").close("2025-01", "1000.00")
    story.surplus("2025-01", "1400.00", revision=1)
    story.send("pool.opened", period="2025-01", balance="8000.00", revision=1)
    assert story.request("2025-01", "restatement", reason="two slips").state == "done"
    story.close("2025-02")
    balances = checked(journal(story.path, tmp_path))
    # 8,000 earns 2.00 a day for 31 days.
    assert (balances["2025-01"], balances["Equity:Operator"]) == (0, Decimal("62.00"))
