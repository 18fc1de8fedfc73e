"""Describes how a replayed run differs from the run that was posted."""

from collections.abc import Iterable, Sequence
from hashlib import sha256

from msgspec.structs import asdict, replace

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import PeriodAdjusted, Run
from ledger.messages.codec import encode_canonical
from ledger.messages.statement import Line, Statement
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.runs.calculation import Calculation
from ledger.version import EDITION, VERSION

_DIGEST_HEX_DIGITS = 32


def compare_statements(run: Run, issued: Statement, replayed: Statement) -> list[Diagnostic]:
    """Return the differences between the statement that a run issued and its replay.

    Notes are prose, and a release may reword them. They are compared only if this release made
    the run. The notes of an older run are still protected by its seal.
    """
    replayed = replace(replayed, seal=issued.seal)
    if (run.version, run.edition) != (VERSION, EDITION):
        replayed = replace(replayed, notes=issued.notes)
    if replayed == issued:
        return []
    before = {"surplus": issued.surplus, **asdict(issued.pool)}
    after = {"surplus": replayed.surplus, **asdict(replayed.pool)}
    differences = [
        _describe_figure(name, before[name], after[name])
        for name in before
        if before[name] != after[name]
    ]
    differences += _compare_lines(issued.lines, replayed.lines)
    return differences or [_describe_other_fields(issued, replayed)]


def _describe_other_fields(issued: Statement, replayed: Statement) -> Diagnostic:
    """Name the fields that differ between two statements that have the same amounts."""
    replayed_fields = asdict(replayed)
    names = [name for name, value in asdict(issued).items() if value != replayed_fields[name]]
    return Diagnostic(
        "statement_details_differ",
        f"the amounts are the same, but these fields of the statement differ: {', '.join(names)}",
        f"To see both versions, run `wesm-ledger statement {issued.period} --format json` and"
        f" `wesm-ledger replay {issued.period} --format json`.",
        values={"fields": names},
    )


def compare_corrections(
    posted: Sequence[PeriodAdjusted], replayed: Sequence[PeriodAdjusted]
) -> list[Diagnostic]:
    """Return the differences in the pool corrections and the lines of a correcting run."""
    differences = [
        _describe_figure("correction", before.correction, after.correction)
        for before, after in zip(posted, replayed, strict=False)
        if before.correction != after.correction
    ]
    posted_lines = [line for adjustment in posted for line in adjustment.differences]
    replayed_lines = [line for adjustment in replayed for line in adjustment.differences]
    return differences + _compare_lines(posted_lines, replayed_lines)


def _describe_figure(name: str, posted: Money, replayed: Money) -> Diagnostic:
    return Diagnostic(
        "figure_differs",
        f"{name} was {posted} and is now {replayed}",
        values={"figure": name, "posted": str(posted), "replayed": str(replayed)},
    )


def _compare_lines(posted: Iterable[Line], replayed: Iterable[Line]) -> list[Diagnostic]:
    """Return a diagnostic for each line whose amount differs. A missing line counts as zero."""
    posted_amounts = Amounts.from_lines(posted)
    replayed_amounts = Amounts.from_lines(replayed)
    differences = []
    for key in sorted(replayed_amounts.minus(posted_amounts)):
        before = posted_amounts.get(key, ZERO)
        after = replayed_amounts.get(key, ZERO)
        subject = f"{key.participant}'s {key.kind} for {key.for_period}"
        values = {**key._asdict(), "posted": str(before), "replayed": str(after)}
        message = f"{subject} was {before} and is now {after}"
        differences.append(Diagnostic("line_differs", message, values=values))
    return differences


def digest_of_final_run(calculation: Calculation | None) -> str:
    """Hash a replayed final run's statement amounts, LRCC and installment plans.

    None means that the replay was held. Errata store this hash, so the way it is calculated must
    not change.
    """
    if calculation is None:
        return "held"
    statement = calculation.statement
    plans = [(plan.claim, plan.installments) for plan in calculation.billing.plans]
    lrcc = calculation.surplus.lrcc
    amounts = (statement.surplus, statement.pool, statement.lines, statement.deferred, lrcc, plans)
    return _hash_amounts(amounts)


def digest_of_corrections(adjustments: Sequence[PeriodAdjusted]) -> str:
    """Hash the amounts of a replayed adjustment or restatement.

    Errata store this hash, so the way it is calculated must not change.
    """
    amounts = [
        (period.surplus, period.lrcc, period.correction, period.restated, period.differences)
        for period in adjustments
    ]
    return _hash_amounts(amounts)


def _hash_amounts(amounts: object) -> str:
    return sha256(encode_canonical(amounts)).hexdigest()[:_DIGEST_HEX_DIGITS]
