"""Use cases for the demo: loading the made-up market, and finding the parts worth showing."""

from dataclasses import dataclass

from ledger.checks.records import reviews_of
from ledger.domain.review import Finding
from ledger.reports.bill import Bill
from ledger.reports.bills import Bills
from ledger.rules.money import Money
from ledger.sample import loading
from ledger.sample.story import ESTIMATED_IN, MISTAKE_IN
from ledger.service.store import Store
from ledger.settlement.books.books import Books


@dataclass(frozen=True)
class DemoMistake:
    """The demo's period in which wrong readings held the final run until they were corrected."""

    period: str
    held_surplus: Money | None
    held_findings: list[Finding]
    issued_surplus: Money
    issued_findings: list[Finding]


@dataclass(frozen=True)
class DemoEstimate:
    """The demo's period that was settled with an estimated meter, and adjusted afterwards.

    Attributes:
        correction: How much the adjustment changed the period's surplus.
    """

    period: str
    finding: Finding
    correction: Money


def load_demo(store: Store) -> None:
    """Settle the demo market. The store must be new, or must already hold the demo."""
    loading.load_demo(store.open(create=True))


def find_mistake(store: Store) -> DemoMistake | None:
    """Return the demo's held run and its correction. The demo of release 0.1.0 has none."""
    log = store.open_for_reading()
    latest_first = [review for review in reviews_of(log, MISTAKE_IN) if review.run == "final"]
    if not latest_first:
        return None
    return DemoMistake(
        period=MISTAKE_IN,
        held_surplus=latest_first[-1].profile.surplus,
        held_findings=latest_first[-1].findings,
        issued_surplus=Books(log).statement(MISTAKE_IN).surplus,
        issued_findings=latest_first[0].findings,
    )


def find_estimate(store: Store) -> DemoEstimate | None:
    """Return the demo's estimated meter. A demo that an earlier release loaded has none."""
    log = store.open_for_reading()
    adjustments = Books(log).period(ESTIMATED_IN).adjustments
    findings = [
        finding
        for review in reviews_of(log, ESTIMATED_IN)
        for finding in review.findings
        if review.run == "final" and finding.check == "estimated"
    ]
    if not (findings and adjustments):
        return None
    return DemoEstimate(ESTIMATED_IN, findings[0], adjustments[0].correction)


def get_bill(store: Store, period: str, member: str) -> Bill:
    return Bills(store.open_for_reading(), period).build_bill(member)
