"""`wesm-kafka send --replace` leaves the ledger as `import --replace` would."""

import asyncio
import json
import shlex

import pytest
from typer.testing import CliRunner

from consumers import cli
from consumers import send as sending
from consumers.client import delivery
from consumers.replacing import send_replacement
from ledger.api import Ledger
from ledger.cli.main import app
from ledger.files.importing.reader import read
from ledger.files.options import ImportOptions
from ledger.messages.facts import PaymentReceived
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log
from tests.files.reading import saved
from tests.raising import raising
from tests.support import codes, values_of

MARKET = {
    "participants": "participant,role\nGENCO,generator\nDU-A,du\nDU-B,du",
    "resources": "resource,participant,region\nG,GENCO,LUZON\nA,DU-A,LUZON\nB,DU-B,LUZON",
    "pool": "period,balance\n2025-03,0",
}
ENDS = [f"2025-03-13 10:{minute:02}" for minute in range(5, 30, 5)]


class Sender:
    """Sends tables from files, and keeps the warnings of the latest replacement."""

    def __init__(self, site):
        self.site = site
        self.warnings = []

    def read(self, text):
        path = saved(self.site.folder / "table.csv", text)
        return list(read([path], ImportOptions(), lambda notice: None))

    async def send(self, text):
        """Send a table, and return the id of its first message."""
        messages = self.read(text)
        await sending.send(self.site.kafka, messages)
        return messages[0].id

    async def replace(self, table_id, text, db="no-such-store.db"):
        """Send a table in place of another, and return the retracted ids."""
        self.warnings = []
        inputs = self.read(text)
        _, retracted = await send_replacement(
            self.site.kafka, inputs, [table_id], db, self.warnings.append
        )
        return retracted


@pytest.fixture
def sender(site):
    return Sender(site)


def payments(*names):
    rows = (f"{name},DU-A,100.00,2025-03-13" for name in names)
    return "\n".join(["payment,participant,amount,date", *rows])


def contracts(buyer, mwh=1):
    return "\n".join(["seller,buyer,interval_end,mwh", *(f"G,{buyer},{end},{mwh}" for end in ENDS)])


def stored_payments(db):
    with Log.open(db, read_only=True) as log:
        return sorted(recorded.fact.payment for recorded in Facts(log).unretracted(PaymentReceived))


def import_market(db, folder, **more_tables):
    """Import five intervals in which A and B each withdraw 10 MWh at PHP 1,000.

    Return the id of each table, by its name.
    """
    mwh = {"G": 20, "A": -10, "B": -10}
    readings = [f"{resource},{end},{mwh[resource]}" for end in ENDS for resource in mwh]
    prices = [f"{resource},{end},1000" for end in ENDS for resource in mwh]
    tables = MARKET | more_tables
    tables["readings"] = "\n".join(["resource,interval_end,mwh", *readings])
    tables["prices"] = "\n".join(["resource,interval_end,price", *prices])
    with Ledger(db, create=True) as ledger:
        return {
            name: ledger.import_files(saved(folder / f"{name}.csv", text))["tables"][0]["id"]
            for name, text in tables.items()
        }


def energy(db):
    with Ledger(db) as ledger:
        lines = ledger.settle("2025-03", allow_gaps=True)["lines"]
    return {line["participant"]: line["amount"] for line in lines if line["kind"] == "energy"}


# Five intervals of 10 MWh at PHP 1,000 each, less the 5 MWh that DU-B has under contract.
WITH_B_AS_BUYER = {"GENCO": "95000.00", "DU-A": "-50000.00", "DU-B": "-45000.00"}


async def test_every_part_of_a_long_table_is_retracted_and_one_command_restores_them(
    site, sender, sqlite, monkeypatch
):
    monkeypatch.setattr(delivery, "ROWS_PER_MESSAGE", 2)
    import_market(sqlite, site.folder)
    first = await sender.send(contracts("A"))
    assert await sender.replace(first, contracts("B")) == [f"{first}#{part}" for part in (1, 2, 3)]
    undo = values_of(sender.warnings, "replaced_table_shares_no_key")["command"]
    assert await sender.replace(first, contracts("B")) == []
    with raising("already_replaced"):
        await sender.replace(first, contracts("B", mwh=2))
    await site.catch_up(sqlite)
    assert energy(sqlite) == WITH_B_AS_BUYER
    assert CliRunner().invoke(app, [*shlex.split(undo)[1:], "--db", sqlite]).exit_code == 0
    assert energy(sqlite) == {"GENCO": "90000.00", "DU-A": "-45000.00", "DU-B": "-45000.00"}


async def test_any_id_names_a_whole_table_of_facts_and_repeated_facts_stay(site, sender, sqlite):
    await sender.send(payments("OTHER"))
    shared = await sender.send(payments("A", "B", "C"))
    assert len(await sender.replace(shared, payments("A", "D"))) == 2
    assert sender.warnings == []
    await site.catch_up(sqlite)
    assert stored_payments(sqlite) == ["A", "D", "OTHER"]


async def test_a_table_that_was_imported_is_found_in_the_store(site, sender, sqlite):
    first = import_market(sqlite, site.folder, contracts=contracts("A"))["contracts"]
    with raising("table_not_found"):
        await sender.replace("contracts-0", contracts("B", mwh=7), sqlite)
    assert await sender.replace(first, contracts("B"), sqlite) == [first]
    await site.catch_up(sqlite)
    assert energy(sqlite) == WITH_B_AS_BUYER


async def test_with_no_store_an_unknown_id_is_retracted_with_a_warning(site, sender, sqlite):
    first = import_market(sqlite, site.folder, contracts=contracts("A"))["contracts"]
    with raising("different_kind_of_table"):
        await sender.replace(first, payments("A"))
    assert await sender.replace(first, contracts("B")) == [first]
    assert codes(sender.warnings) == ["replacement_unchecked"]
    await site.catch_up(sqlite)
    assert energy(sqlite) == WITH_B_AS_BUYER


async def test_the_command_sends_nothing_if_any_file_is_refused(site, sender, sqlite):
    def send_with_replace(*paths):
        flags = ["--replace", first, "--format", "json", "--db", sqlite, *site.flags]
        result = CliRunner().invoke(cli.app, ["send", *map(str, paths), *flags])
        return result.exit_code, json.loads(result.stdout)

    first = await sender.send(payments("A"))
    good = saved(site.folder / "good.csv", payments("B"))
    bad = saved(site.folder / "bad.csv", "nothing")
    refused = await asyncio.to_thread(send_with_replace, good, bad)
    assert refused == (1, [{"sent": 0, "refused": 1}])
    assert await asyncio.to_thread(send_with_replace, good) == (0, [{"sent": 2, "refused": 0}])
    await site.catch_up(sqlite)
    assert stored_payments(sqlite) == ["B"]
