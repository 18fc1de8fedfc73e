from ledger.store import receipts
from ledger.store.log import Log
from ledger.store.records import OperatorActed
from tests.support import feed, message


def test_the_last_receipt_at_a_position_is_found_however_many_events_lie_between(db):
    with Log.open(db, create=True) as log:
        ends = {0: 0}
        for count, others in ((3, 0), (1, 250), (7, 101), (2, 3)):
            feed(
                log,
                *(
                    message("holiday.declared", date=f"2025-03-{day + 1:02}")
                    for day in range(count)
                ),
            )
            with log.transaction():
                log.add([("operator", OperatorActed("note", ""))] * others)
            ends[log.head().position] = max(ends.values()) + count
        assert {position: receipts.last_receipt_at(log, position) for position in ends} == ends
        finder = receipts.LastReceiptFinder(log)
        for position in [*ends, *reversed(ends), *ends]:
            assert finder.at(position) == ends[position]
