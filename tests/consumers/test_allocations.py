"""`wesm.allocations` has the guarantees of the ledger's own topic."""

from ledger.api import Ledger
from tests.consumers.outside import copied, eventually
from tests.raising import raising
from tests.support import case, message, write_messages

TRADING, _ = case("trading")
FACTS, REQUEST = TRADING[:12], TRADING[12]
NAMES = ("DU-A", "DU-B", "GEN")
TURNED_ON = [
    message("settings.changed", from_period="2025-03", allocation="pro_rata"),
    *(message("tax_status.declared", participant=name) for name in NAMES),
]


async def test_there_is_no_topic_while_allocation_is_off(site, sqlite):
    await site.send(*FACTS, REQUEST)
    await site.catch_up(sqlite)
    assert (site.partitions("ledger"), site.partitions("allocations")) == (1, 0)


async def test_each_share_goes_out_once_under_its_participants_key_even_after_a_restore(
    site, sqlite, tmp_path
):
    await site.send(*FACTS, *TURNED_ON)
    await site.catch_up(sqlite)
    older = copied(sqlite, tmp_path / "older.db")
    await site.send(REQUEST)
    for db in (sqlite, older):
        await site.catch_up(db)
        assert [record.key().decode() for record in site.records("allocations")] == list(NAMES)
    assert [event["data"]["participant"] for event in site.read("allocations")] == list(NAMES)
    assert [event["serial"] for event in site.read("allocations")] == [1, 2, 3]


async def test_other_taxes_on_the_same_statement_are_a_conflict(site, sqlite, tmp_path):
    await site.send(*FACTS, *TURNED_ON)
    await site.catch_up(sqlite)
    older = copied(sqlite, tmp_path / "older.db")
    zero_rated = message("tax_status.declared", participant="DU-A", zero_rated=True, revision=1)
    with Ledger(sqlite) as ledger:
        ledger.import_files(write_messages(tmp_path / "status.jsonl", [zero_rated]))
    await site.send(REQUEST)
    await site.catch_up(sqlite)
    invoiced = site.read("allocations")
    with raising("conflicts_with_published", event="allocation of 2025-03, issue 1"):
        await site.catch_up(older)
    await site.resume("conflict", older)
    await site.catch_up(older)
    assert site.read("allocations") == invoiced


async def test_a_recreated_topic_is_a_stop_and_is_then_filled_again(site, sqlite):
    await site.send(*FACTS, *TURNED_ON, REQUEST)
    await site.catch_up(sqlite)
    invoiced = site.read("allocations")
    site.delete("allocations")
    eventually(lambda: not site.partitions("allocations"))
    with raising("topic_recreated", topic=f"{site.prefix}allocations"):
        await site.catch_up(sqlite)
    await site.resume("recreated", sqlite)
    await site.catch_up(sqlite)
    assert site.read("allocations") == invoiced != []
