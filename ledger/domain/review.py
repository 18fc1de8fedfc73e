"""What the checks found in a run, and who approved the run. None of this changes an amount."""

import json
from collections.abc import Iterable
from datetime import date
from hashlib import sha256

from msgspec import Struct
from msgspec.structs import force_setattr

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.messages.facts import RunKind
from ledger.rules.money import Money, Quantity

# 48 bits make a collision among the findings of one check practically impossible.
_ID_HEX_DIGITS = 12
# A finding's one-line form names no more source messages than this.
_SOURCES_IN_TEXT = 2


def finding_id(check: str, subjects: Iterable[str]) -> str:
    """Return the id that a check's finding about these subjects has in every run and period.

    Acceptances refer to this id, so the derivation is part of the store's format.
    """
    content = json.dumps([check, sorted(set(subjects))])
    return f"{check}-{sha256(content.encode()).hexdigest()[:_ID_HEX_DIGITS]}"


class Acceptance(Struct, frozen=True, kw_only=True):
    """An officer's acceptance, as it applies to one finding.

    Attributes:
        period: The period for which the finding was accepted.
        until_period: The last period that the acceptance covers, if it names one.
        pesos: The amount that was at stake when the finding was accepted.
        message: Names the message that carried the acceptance.
    """

    by: str
    reason: str
    period: str
    until_period: str | None = None
    pesos: Money | None = None
    message: str


class Finding(Struct, frozen=True, kw_only=True):
    """Something that a person should look at before a run is posted.

    Attributes:
        id: Identifies the same problem in every run and period. It is derived if not given.
        check: The name of the check that made the finding.
        message: The problem and its specifics, on one line.
        remedy: What to do if the finding is a real mistake.
        subjects: The resources, meters, participants or regions concerned.
        pesos: An estimate of the amount at stake.
        messages: Some of the inbound messages that carried the data in question.
        diagnostic: The texts in parts, with a code and values. Release 0.2.0 stored none.
        accepted: Whether an acceptance covers the finding, so that it does not hold the run.
        acceptance: That acceptance.
    """

    id: str = ""
    check: str
    period: str
    message: str
    remedy: str
    subjects: list[str] = []
    first_date: date | None = None
    last_date: date | None = None
    pesos: Money | None = None
    messages: list[str] = []
    diagnostic: Diagnostic | None = None
    accepted: bool = False
    acceptance: Acceptance | None = None

    def __post_init__(self) -> None:
        if not self.id:
            force_setattr(self, "id", finding_id(self.check, self.subjects))

    def as_diagnostic(self) -> Diagnostic:
        """Return the whole finding as a diagnostic, for the reasons and warnings of a run.

        The code is the check's name. The message begins with the id, which begins with that name.
        """
        texts = self.diagnostic or Diagnostic(self.check, self.message, hint=self.remedy)
        details = [texts.detail] if texts.detail else []
        if self.diagnostic and self.pesos:
            details.append(f"About PHP {self.pesos:,} is at stake.")
        if self.messages:
            details.append(f"See {' and '.join(self.messages[:_SOURCES_IN_TEXT])}.")
        if self.acceptance:
            details.append(f"Accepted by {self.acceptance.by}: {self.acceptance.reason}")
        return Diagnostic(
            self.check,
            f"{self.id}: {texts.message}",
            "\n".join(details),
            "" if self.accepted else texts.hint,
            texts.values | {"finding": self.id, "subjects": self.subjects},
        )

    def __str__(self) -> str:
        return str(self.as_diagnostic())


class DayTotals(Struct, frozen=True):
    """The whole market on one trading date. The losses are a percentage of the withdrawal."""

    date: date
    injection_mwh: Quantity
    withdrawal_mwh: Quantity
    loss_percent: Quantity | None
    load_weighted_price: Quantity | None


class Level(Struct, frozen=True, array_like=True):
    """A resource's or meter's mean energy in five minutes, in millionths of a MWh."""

    injection: int
    withdrawal: int


class PackedTotals(Struct, frozen=True):
    """Daily energy in stored form.

    `kwh` is an array of little-endian 64-bit integers with the shape (2, days, names): injection,
    then withdrawal. Its bytes are grouped by significance, and compressed with zstd.
    """

    names: list[str]
    kwh: bytes


class DailyEnergy(Struct, frozen=True):
    """Each resource's and meter's daily totals in a period, from the data `known` at the time."""

    period: str
    known: Cutoff
    resources: PackedTotals
    meters: PackedTotals | None


class PeriodProfile(Struct, frozen=True, kw_only=True):
    """A period in brief, so that later periods can be compared with it without reading its rows.

    Attributes:
        lrcc: Each participant's line rental and congestion charges.
        withdrawal: Each participant's withdrawal, in MWh.
        contracts: The seller, the buyer and the total MWh of each contract declared on most days.
        congested: The participants whose charges came mostly from a few days.
        daily_energy: The daily totals that the run calculated and no earlier run had recorded.
            They may be of earlier periods too.
    """

    period: str
    surplus: Money | None = None
    lrcc: dict[str, Money] = {}
    withdrawal: dict[str, Quantity] = {}
    days: list[DayTotals] = []
    resources: dict[str, Level] = {}
    meters: dict[str, Level] = {}
    contracts: list[tuple[str, str, Quantity]] = []
    congested: list[str] = []
    daily_energy: list[DailyEnergy] = []


class Approval(Struct, frozen=True):
    """An officer's approval of a run's result. `message` names the message that carried it."""

    by: str
    reason: str | None
    message: str


class RunReviewed(Struct, frozen=True, kw_only=True):
    """One period's checks in one run. A restatement records one for each period that it settles.

    Attributes:
        request: The receipt of the run's request.
        known: The last log position that the run could see, which identifies the run.
        digest: Identifies the result that was reviewed.
        held: Whether the run was held for review, instead of being posted.
    """

    request: int
    run: RunKind
    known: int
    digest: str
    held: bool
    findings: list[Finding]
    approvals: list[Approval] = []
    profile: PeriodProfile
