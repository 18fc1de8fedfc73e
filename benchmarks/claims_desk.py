"""A busy claims desk: 40 claims a period, each shared by 100 of 300 customers, who all
pay monthly.
"""

import json
import os
import shutil
import sys
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from decimal import Decimal
from functools import partial
from itertools import count
from pathlib import Path
from random import Random

from benchmarks.harness import LEDGER, Figure, Timed, medians, ratio, timed
from ledger.messages import facts
from ledger.rules.calendar import last_day, shift
from ledger.rules.money import ZERO, Money, Quantity
from ledger.sample.loading import load
from ledger.sample.messages import Publisher
from ledger.settlement.runs.automatic_postings import post_automatic_events
from ledger.store.log import Log

FIRST = "2016-01"
CLAIMANTS = [f"GEN-{n:02}" for n in range(40)]
CUSTOMERS = [f"DU-{n:03}" for n in range(300)]
ENERGY = dict.fromkeys(CUSTOMERS, Quantity.parse("10000"))  # so each pays its share at once
BEHIND = dict.fromkeys(
    CUSTOMERS[7::30], 100_000
)  # centavos that these leave unpaid, so that payments are split
VERIFY_AT_FIRST_RELEASE = 192  # seconds for 36 periods, on the machine of docs/performance.md


class Desk:
    """Grows a ledger, and keeps its own count of centavos.

    A customer's weight is its share in centavos.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.periods, self.publisher, self.random = path, 0, Publisher(), Random(15)
        self.billed, self.paid, self.accrued = Counter[str](), Counter[str](), Counter[str]()
        self.coming = Counter[str]()  # what the next final run will bill
        with Log.open(str(path), create=True) as log:
            opening = [
                *(
                    facts.ParticipantRegistered(participant=name, role="generator")
                    for name in CLAIMANTS
                ),
                *(facts.ParticipantRegistered(participant=name, role="du") for name in CUSTOMERS),
                facts.PoolOpened(period=FIRST, balance=ZERO),
            ]
            load(log, [self.publisher.facts([*opening, *self._inputs()])])

    @property
    def period(self) -> str:
        """The next to be settled. Its inputs are in."""
        return shift(FIRST, self.periods)

    def _inputs(self) -> Iterator[facts.Fact]:
        yield facts.SurplusComputed(period=self.period, amount=ZERO, lrcc={}, energy_mwh=ENERGY)
        for claimant in CLAIMANTS:
            weights = {
                name: self.random.randint(50_000, 500_000)
                for name in self.random.sample(CUSTOMERS, 100)
            }
            self.coming.update(weights)
            self.coming[claimant] = sum(weights.values())
            yield facts.CompensationApproved(
                claim=f"{claimant}/{self.period}",
                claimant=claimant,
                category="must_run",
                period=shift(self.period, -2),
                date=last_day(shift(self.period, -1)),
                amount=Money(self.coming[claimant]),
                shares={name: Quantity(weight * 10**6) for name, weight in weights.items()},
            )

    def _payments(self) -> Iterator[facts.Fact]:
        for name in CUSTOMERS:
            amount = max(self.billed[name] - BEHIND.get(name, 0) - self.paid[name], 0)
            self.paid[name] += amount
            day = last_day(shift(self.period, 1))
            yield facts.PaymentReceived(
                payment=self.period, participant=name, date=day, amount=Money(amount)
            )

    def grow(self, periods: int) -> None:
        with Log.open(str(self.path)) as log:
            while self.periods < periods:
                day = last_day(self.period) + timedelta(10)
                request = facts.SettlementRequested(period=self.period, run="final", date=day)
                self.billed.update({name: self.coming[name] for name in CUSTOMERS})
                self.accrued.update({name: self.coming[name] for name in CLAIMANTS})
                self.coming.clear()
                payments = [*self._payments()]
                self.periods += 1
                load(
                    log,
                    [
                        self.publisher.facts([request]),
                        self.publisher.facts([*payments, *self._inputs()]),
                    ],
                )
            post_automatic_events(log)

    def kept(self) -> "Kept":
        self.check_balances()
        return Kept(Path(shutil.copy(self.path, self.path.with_stem(str(self.periods)))), self)

    def check_balances(self) -> None:
        rows = json.loads(timed(LEDGER, "balances", "--db", self.path, "--format", "json").output)
        found = {
            name: Counter({row["participant"]: _centavos(row[name]) for row in rows})
            for name in _TOTALS
        }
        _expect(
            "the balances",
            [+found[name] for name in _TOTALS[:3]],
            [self.billed, self.paid, self.accrued],
        )
        _expect("the collections", found["collected"].total(), self.paid.total())


_TOTALS = ("billed", "paid", "accrued", "collected")


class Kept:
    """A copy of the ledger at one size, and the work that is timed on it."""

    def __init__(self, path: Path, desk: Desk) -> None:
        self.path, self.period, self.periods, self.coming = (
            path,
            desk.period,
            desk.periods,
            +desk.coming,
        )
        self._payments = count()

    def command(self, *arguments: str) -> Timed:
        return timed(LEDGER, *arguments, "--db", self.path)

    def pay(self) -> Timed:
        file, day = self.path.with_suffix(".csv"), last_day(self.period) + timedelta(1)
        file.write_text(
            f"payment,participant,amount,date\nOR-{next(self._payments)},DU-007,10.00,{day}\n"
        )
        before = self._collected()
        taken = self.command("import", str(file))
        _expect("a payment's collections", self._collected() - before, 1000)
        return taken

    def _collected(self) -> int:
        rows = json.loads(self.command("balances", "--format", "json").output)
        return sum(_centavos(row["collected"]) for row in rows)

    def settle(self) -> Timed:
        copy, day = (
            shutil.copy(self.path, self.path.with_stem("settled")),
            last_day(self.period) + timedelta(10),
        )
        os.sync()  # or the run's own commit would wait for the copy to reach the disk
        taken = timed(
            LEDGER,
            "settle",
            self.period,
            "--run",
            "final",
            "--date",
            day,
            "--db",
            copy,
            "--format",
            "json",
        )
        billed = Counter[str]()
        for line in json.loads(taken.output)["lines"]:
            billed[line["participant"]] += abs(_centavos(line["amount"]))
        _expect("the statement", billed, self.coming)
        return taken


def _centavos(amount: str) -> int:
    return int(Decimal(amount) * 100)


def _expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        sys.exit(f"{what} came out wrong")


def measure(folder: Path, sizes: tuple[int, int, int] = (12, 36, 120)) -> Iterator[Figure]:
    desk, kept = Desk(folder / "desk.db"), []
    for periods in sizes:
        desk.grow(periods)
        kept.append(desk.kept())
    few, some, many = kept
    against = f"with {many.periods} periods of claims, against {few.periods}"
    first, middle, last = (each.command("verify") for each in kept)
    a_period = [
        Timed(took.seconds / each.periods, 0, "") for took, each in ((last, many), (first, few))
    ]
    yield ratio(f"`verify`, for each period, {against}", *a_period, 1.3)
    yield Figure(
        f"`verify` of {some.periods} periods of claims",
        middle.seconds,
        "s",
        at_most=VERIFY_AT_FIRST_RELEASE / 10,
    )
    for command, target in (
        ("status", 1.3),
        ("claims --open", 1.3),
        ("balances", 1.3),
        ("claims", None),
    ):
        works = (
            partial(each.command, *command.split(), "--format", "json") for each in (many, few)
        )
        yield ratio(f"`{command}` {against}", *medians(*works), target)
    yield ratio(f"one payment {against}", *medians(many.pay, few.pay), 1.3)
    yield ratio(f"a final run {against}", *medians(many.settle, few.settle), 1.3)
