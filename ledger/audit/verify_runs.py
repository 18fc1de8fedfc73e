"""Repeats each run that posted, and holds what differs against the errata that restatements recorded."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

from msgspec import Struct

from ledger.domain.billing_period import FinalRunRecorded, PeriodAdjusted
from ledger.settlement.allocation.issuing import CLAIM_KINDS
from ledger.settlement.runs.errata import RecordedErratum, erratum_of, recorded_errata
from ledger.settlement.runs.replay import PostedRun, replay_run
from ledger.settlement.trading.market import Progress
from ledger.store.log import Log, LogEntry

Repeat = tuple[
    str, Callable[[], Iterator[str]]
]  # what is repeated, and a call that gives its problems
_MOST_DIFFERENCES = 4


class RunRepeats:
    """Is shown the log's events in order, from any position on."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self.excused: list[RecordedErratum] = []
        self._latest = (
            0  # the cutoff of the latest run; a restatement has an event for each of its periods
        )

    @property
    def errata(self) -> list[str]:
        return [*map(str, self.excused)]

    @cached_property
    def _recorded(self) -> list[RecordedErratum]:
        return recorded_errata(self.log)

    def note(self, row: LogEntry, body: Struct) -> Iterator[Repeat]:
        if (
            isinstance(body, FinalRunRecorded | PeriodAdjusted)
            and body.run.known.position != self._latest
        ):
            self._latest, posted = body.run.known.position, PostedRun.begun_by(row.position, body)
            yield str(posted), partial(self.problems, posted)

    def problems(self, posted: PostedRun, progress: Progress | None = None) -> Iterator[str]:
        again, run = replay_run(self.log, posted, progress), posted.run
        if not again.differences:
            return
        if erratum := erratum_of(self._recorded, run, again.digest):
            self.excused.append(erratum)
            return
        yield from again.differences[:_MOST_DIFFERENCES]
        of_claims = any(
            f"'s {kind} for" in each for each in again.differences for kind in CLAIM_KINDS
        )
        claims = ", and a claim's amounts by revising or retracting that claim" * of_claims
        yield (
            f"version {run.version} made it; if today's rules are right, correct it with"
            f" `wesm-ledger settle {run.period} --run restatement --reason TEXT`{claims}"
        )
