import random

import pytest

from ledger.settlement.books.books import Books
from ledger.store.log import Log
from tests.support import CASE_NAMES, case, feed, figures


def statements(log):
    books = Books(log)
    return {period: figures(books.statement(period)) for period in books.periods}


@pytest.mark.parametrize("name", CASE_NAMES)
def test_a_case_matches_to_the_centavo(db, name):
    messages, expected = case(name)
    with Log.open(db, create=True) as log:
        refusals, outcomes = feed(log, *messages)
        assert refusals == []
        assert [str(outcome) for outcome in outcomes if outcome.state != "done"] == []
        assert statements(log) == {
            period: figures(statement) for period, statement in expected.items()
        }


@pytest.mark.parametrize("name", CASE_NAMES)
def test_shuffling_and_repeating_the_facts_between_requests_changes_nothing(sqlite, name):
    messages, expected = case(name)
    chance, shuffled, facts = random.Random(name), [], []
    for sent in messages:
        if sent["type"] == "wesm.settlement.requested":
            facts += chance.choices(facts + shuffled, k=len(facts) // 3 + 1)
            chance.shuffle(facts)
            shuffled, facts = [*shuffled, *facts, sent], []
        else:
            facts.append(sent)
    with Log.open(sqlite, create=True) as log:
        refusals, _ = feed(log, *shuffled)
        assert refusals == []
        assert statements(log) == {
            period: figures(statement) for period, statement in expected.items()
        }
