"""Random markets of upstream totals, with corrections, claims, payments and deferrals."""

import tempfile
from collections import Counter
from datetime import date
from decimal import Decimal

from hypothesis import given, settings
from hypothesis import strategies as st

from ledger.audit.verify import verify
from ledger.messages.facts import FACTS
from ledger.messages.origin import Origin, Record
from ledger.settlement.books import mirror
from ledger.settlement.books.outbox import ledger_event
from ledger.store.log import Log
from tests.settlement.scenario import Scenario, months, twelfth_after
from tests.support import feed, figures, message

PERIODS = months("2025-01", "2025-06")


def random_market(chance):
    """Yield each period's facts and its requests."""

    def pesos(low=0):
        return str(Decimal(chance.randint(low, 2 * 10**6)) / 100)

    def weights():
        return {name: pesos(1) for name in chance.sample("ABC", chance.randint(1, 3))}

    def a_fact(period):
        old, day = chance.choice(months("2025-01", period)), f"{period}-{chance.randint(10, 28)}"
        terms = {
            "claimant": chance.choice(["GEN", "GEN2"]),
            "category": chance.choice(["must_run", "constrain_on"]),
        }
        claim = {
            "claim": chance.choice("KLM"),
            "period": old,
            "amount": pesos(),
            "shares": weights(),
            **terms,
        }
        lump = {"participant": "DWS", "received": "2025-01-10", "amount": pesos()}
        totals = {"amount": pesos(-(10**6)), "lrcc": chance.choice([{}, weights()])}
        payment = {"payment": chance.choice("pq"), "participant": "A", "amount": pesos()}
        kind, data = chance.choice(
            [
                *[("compensation.approved", {"date": chance.choice(["2024-12-10", day]), **claim})]
                * 4,
                *[("surplus.computed", {"period": old, **totals})] * 2,
                *[("payment.received", {"date": day, **payment})] * 2,
                (
                    "settings.changed",
                    {"from_period": old, "deficit": chance.choice(["carry", "charge"])},
                ),
                ("distribution.deferred", {"period": period}),
                ("distribution.released", {"period": old, "date": day}),
                (
                    "prior_surplus.declared",
                    {"period": "2024-12", "due": day, "amount": pesos(), "lrcc": weights()},
                ),
                ("lump_sum.received", {"lrcc": weights(), **lump}),
                ("pass_on.reported", {"date": day, **lump}),
            ]
        )
        return message(kind, revision=len(sent) + 1, **data)

    sent = []
    for period in PERIODS:
        energy = dict.fromkeys("AB", "1000")
        facts = [
            message(
                "surplus.computed", period=period, amount=pesos(), lrcc=weights(), energy_mwh=energy
            )
        ]
        for _ in range(8):
            sent.append(a_fact(period))
            facts.append(sent[-1])
        for mistake in chance.sample(sent, 2):
            named = {"source": "test", "id": mistake["id"], "topic": FACTS[mistake["type"]].TOPIC}
            facts.append({**message("message.retracted"), "data": named})
        day = twelfth_after(period)[:-2] + chance.choice(["12", "28"])
        runs = [
            (old, "adjustment") for old in PERIODS if old < period and chance.random() < 0.3
        ] + [(period, "final")]
        yield (
            facts,
            [message("settlement.requested", period=p, run=run, date=day) for p, run in runs],
        )


def settle(messages):
    """The statements, and what each claimant was passed."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Log.open(f"{folder}/ledger.db", create=True) as log,
    ):
        story = Scenario(log, f"{folder}/ledger.db").open(balance="500.00", retain=True)
        refusals, outcomes = feed(log, *messages, today=date(2020, 1, 1))
        assert (refusals, [str(run) for run in outcomes if run.state != "done"]) == ([], [])
        assert verify(log).problems == []
        accounts = [story.view("account", name)["deferred"] for name in "ABC"]
        assert sum(map(Decimal, accounts)) == sum(map(Decimal, story.status()["deferred"].values()))
        balances = [
            row
            for row in story.view("balances")
            if set(row.values()) != {row["participant"], "0.00"}
        ]
        return [story.statement(period) for period in PERIODS], balances


@settings(max_examples=6)
@given(st.randoms(use_true_random=True))
def test_the_books_balance_and_the_order_of_arrival_does_not_matter(chance):
    in_order, shuffled = [], []
    for facts, requests in random_market(chance):
        in_order += facts + requests
        shuffled += chance.sample(facts * 2, 2 * len(facts)) + requests
    statements, balances = settle(in_order)
    again, balances_again = settle(shuffled)
    assert (list(map(figures, again)), balances_again) == (list(map(figures, statements)), balances)

    pool = Decimal(500)
    for statement in statements:
        totals = Counter()
        for line in statement["lines"] + statement.get("deferred", []):
            totals[line["kind"] if line["for_period"] == statement["period"] else "old"] += Decimal(
                line["amount"]
            )
            totals["claims and lump sums"] += Decimal(line["amount"]) * (
                "claim" in line or line["kind"] == "pass_on"
            )
        pool += sum(
            map(
                Decimal,
                (
                    statement["surplus"],
                    statement["pool"]["corrections"],
                    statement["pool"]["interest"],
                ),
            )
        )
        pool -= totals["rebate"] + totals["interest"]
        assert (Decimal(statement["pool"]["closing"]), totals["claims and lump sums"]) == (pool, 0)
    collected = sum(Decimal(row["collected"]) for row in balances)
    assert collected == sum(min(Decimal(row["paid"]), Decimal(row["billed"])) for row in balances)


@settings(max_examples=3)
@given(st.randoms(use_true_random=True))
def test_a_mirror_of_the_published_events_has_the_same_statements_accounts_and_installments(chance):
    with (
        tempfile.TemporaryDirectory() as folder,
        Log.open(f"{folder}/ledger.db", create=True) as log,
        Log.open(f"{folder}/mirror.db", create=True) as copy,
    ):
        story = Scenario(log, f"{folder}/ledger.db").open(balance="500.00", retain=True)
        feed(log, *(sent for facts, requests in random_market(chance) for sent in facts + requests))
        mirror.become_mirror(copy)
        sent = [
            Record(ledger_event(n, row), Origin("topic", n)) for n, row in log.published(0, 10**6)
        ]
        assert mirror.follow(copy, [mirror.decode_event(record) for record in sent]).events == len(
            sent
        )
        mirrored = Scenario(copy, f"{folder}/mirror.db")
        for view in (
            *(["statement", period] for period in PERIODS),
            ["account", "A"],
            ["installments"],
        ):
            assert mirrored.view(*view) == story.view(*view)
        billed = [
            {
                row["claim"]: row["billed"]
                for row in ledger.view("claims", "--on", "2030-01-01")
                if row["billed"] != "0.00"
            }
            for ledger in (mirrored, story)
        ]
        assert billed[0] == billed[1]
