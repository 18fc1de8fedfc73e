"""Random histories of mistakes and corrections.

Restating the first period gives the totals of a ledger that never saw the mistakes. Most of the
histories are under review. They post nothing that differs from what was approved, and no finding
that was not accepted.
"""

import random
from collections import Counter
from datetime import date
from decimal import Decimal

import pytest

from ledger.audit.verify import verify
from ledger.messages.origin import Origin, Record
from ledger.settlement.books import mirror
from ledger.settlement.books.books import Books
from ledger.settlement.books.outbox import ledger_event
from ledger.store.log import Log
from tests.settlement.runs.officer import AcceptingOfficer, Officer
from tests.settlement.scenario import Scenario, months, twelfth_after
from tests.support import feed, message

PERIODS = months("2025-01", "2025-06")
RESTATED_KINDS = ("energy", "line_rental", "rebate", "interest")


class Market:
    """A ledger, and beside it the plain list of what was sent and has not been retracted."""

    def __init__(self, log, path, seed):
        self.story, self.chance = Scenario(log, path).register().plant(), random.Random(seed)
        self.sent, self.retracted, self.final = {}, set(), []
        self.send("pool.opened", period=PERIODS[0], balance=self.pesos())
        self.send("tbill.published", effective="2020-01-01", percent="6")
        self.send("settings.changed", from_period="2020-01", surplus_source="intervals")
        self.lasting = set(self.sent)
        officer = [None, Officer, AcceptingOfficer, Officer][seed % 4]
        self.officer = officer(self.story, self.chance) if officer else None

    def request(self, period, run, on=None, **more):
        """Request a run, have it approved if review is on, and return whether it was posted."""
        self.story.request(period, run, on, **more)
        request = self.story.asked
        if self.officer:
            self.officer.review_until_posted(self.change_something)
        if is_held := bool(Books(self.story.log).open_runs):
            self.story.retract(request)
        return not is_held

    def change_something(self):
        self.chance.choice([self.upstream, self.trade, self.reference, self.passing_on])()

    def send(self, kind, **data):
        data["revision"] = len(self.sent) + 1
        self.sent[self.story.send(kind, **data)] = kind, data

    def pesos(self, low=0):
        return str(Decimal(self.chance.randint(low, 2 * 10**6)) / 100)

    def weights(self):
        return {
            name: self.pesos(1) for name in self.chance.sample("ABC", self.chance.randint(0, 3))
        }

    def period(self):
        return self.chance.choice(PERIODS[: len(self.final) + 1])

    def upstream(self):
        energy = {"A": "1000"}
        period, amount = self.period(), self.pesos(-(10**6))
        self.send(
            "surplus.computed", period=period, amount=amount, lrcc=self.weights(), energy_mwh=energy
        )

    def trade(self):
        at, pick = {"interval_end": f"{self.period()}-10T10:00:00+08:00"}, self.chance.randint
        prices = [
            {"resource": r, "price": pick(1900, 2400), "loss": pick(-20, 99), **at} for r in "gabc"
        ]
        self.send("prices.published", rows=prices)
        self.lasting.add(next(reversed(self.sent)))  # or a reading would have no price
        rows = [
            {"resource": r, "mwh": pick(20, 30) if r == "g" else -pick(0, 19), **at} for r in "gabc"
        ]
        self.send("readings.recorded", rows=rows)
        self.send(
            "contracts.declared", rows=[{"seller": "g", "buyer": "a", "mwh": pick(0, 9), **at}]
        )

    def reference(self):
        choice, period = self.chance.choice, self.period()
        kind, data = choice(
            [
                ("tbill.published", {"effective": f"{period}-01", "percent": choice(["5", "60"])}),
                (
                    "pool.opened",
                    {
                        "period": PERIODS[0],
                        "balance": self.pesos(),
                        "past_surplus": {"2024-12": self.pesos()},
                    },
                ),
                (
                    "settings.changed",
                    {"from_period": period, "retention_percent": choice(["0", "10", "50"])},
                ),
                (
                    "settings.changed",
                    {"from_period": period, "deficit": choice(["carry", "charge"])},
                ),
                (
                    "participant.registered",
                    {"participant": "A", "role": "du", "direct_member": choice(["DWS", "C", None])},
                ),
                (
                    "resource.registered",
                    {"resource": "b", "participant": choice("BC"), "region": "LUZON"},
                ),
            ]
        )
        self.send(kind, **data)

    def passing_on(self):
        period, day = self.period(), twelfth_after(self.period())
        claim = {
            "claimant": "GEN",
            "category": "must_run",
            "period": "2024-10",
            "shares": {"A": "1"},
        }
        kind, data = self.chance.choice(
            [
                *[("distribution.deferred", {"period": PERIODS[len(self.final)]})] * 2,
                *[("distribution.released", {"period": period, "date": day})] * 2,
                (
                    "compensation.approved",
                    {"claim": "K", "date": "2024-12-10", "amount": self.pesos(), **claim},
                ),
                (
                    "payment.received",
                    {"payment": "p", "participant": "A", "date": day, "amount": self.pesos()},
                ),
            ]
        )
        self.send(kind, **data)

    def retract(self):
        if open_to_it := sorted(
            self.sent.keys() - self.retracted - self.lasting, key=lambda id: int(id[1:])
        ):
            self.retracted.add(id := self.chance.choice(open_to_it))
            self.story.retract(id)

    def settle(self):
        if len(self.final) < len(PERIODS) - 1:
            period = PERIODS[len(self.final)]
            late = twelfth_after(twelfth_after(period)[:7])
            on = self.chance.choice([twelfth_after(period), late])
            assert self.request(period, "final", on, allow_gaps=True)
            self.final.append(period)

    def correct(self):
        if self.final:
            period, run = (
                self.chance.choice(self.final),
                self.chance.choice(["adjustment", "restatement", "final"]),
            )
            # An adjustment stays held if its upstream surplus was retracted.
            self.request(period, run, reason="a mistake", revision=len(self.sent) + 1)

    def live(self):
        steps = [
            self.upstream,
            self.trade,
            self.reference,
            self.passing_on,
            self.retract,
            self.settle,
            self.correct,
        ]
        for step in (*self.chance.choices(steps, [3, 2, 3, 3, 2, 2, 3], k=32), self.settle):
            step()


def totals(story):
    """By participant, kind and period, with what is still deferred; then the pool."""
    books, lines = Books(story.log), Counter()
    issued = [line for period in books.periods for line in books.statement(period).lines]
    for line in (*issued, *(line for some in books.obligations.deferred.values() for line in some)):
        lines[line.key] += line.amount.units * (line.kind in RESTATED_KINDS)
    return (
        {key: units for key, units in lines.items() if units},
        books.pool.balance,
        books.pool.surplus,
    )


def mirrored(log, path):
    records = [
        Record(ledger_event(n, row), Origin("wesm.ledger/0", n))
        for n, row in log.published(0, 10**6)
    ]
    with Log.open(path, create=True) as copy:
        mirror.become_mirror(copy)
        assert mirror.follow(copy, [*map(mirror.decode_event, records)]).stop is None
        return [Books(copy).statement(period) for period in Books(copy).periods]


@pytest.mark.parametrize("seed", range(12))
def test_a_restatement_gives_the_totals_of_a_ledger_that_never_saw_the_mistakes(tmp_path, seed):
    paths = [str(tmp_path / name) for name in ("erring.db", "right.db", "mirror.db")]
    with Log.open(paths[0], create=True) as log, Log.open(paths[1], create=True) as right_log:
        market = Market(log, paths[0], seed)
        market.live()
        story, periods = market.story, PERIODS[: len(market.final) + 1]
        if market.officer:
            assert market.officer.approved_runs >= len(market.final)
            market.officer.revise_settings(review="none")
        story.restate(PERIODS[0])
        assert story.status()["outdated"] == []
        story.final(periods[-1], allow_gaps=True)

        right = Scenario(right_log, paths[1]).register().plant()
        standing = [
            message(kind, **data)
            for id, (kind, data) in market.sent.items()
            if id not in market.retracted
        ]
        assert feed(right_log, *standing, today=date(2020, 1, 1))[0] == []
        for period in periods:
            right.final(period, allow_gaps=True)

        assert totals(story) == totals(right)
        verified = verify(log)
        assert (verified.problems, verified.errata) == ([], [])
        assert mirrored(log, paths[2]) == [Books(log).statement(period) for period in periods]
        for who in {line["participant"] for line in story.statement(periods[-1])["lines"]}:
            assert "and the current rules" not in story.explained(periods[-1], who)
