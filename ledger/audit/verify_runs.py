"""Replays each posted run for `verify`, and accepts only the differences that errata record."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import FinalRunRecorded, PeriodAdjusted, Run
from ledger.settlement.replay.errata import RecordedErratum, erratum_of, recorded_errata
from ledger.settlement.replay.runs import PostedRun, replay_run
from ledger.settlement.trading.market import Progress
from ledger.store.log import Log, LogEntry

# The name of something to replay, and a function that replays it and yields its problems.
PendingReplay = tuple[str, Callable[[], Iterator[Diagnostic]]]
_MAX_DIFFERENCES_PER_RUN = 4


class RunReplayer:
    """Finds the posted runs among the log's events, and replays them.

    Attributes:
        excused: The errata that have accounted for a difference so far.
    """

    def __init__(self, log: Log) -> None:
        self.log = log
        self.excused: list[RecordedErratum] = []
        self._latest_cutoff = 0

    @property
    def errata(self) -> list[str]:
        """Return the errata that have accounted for a difference so far, in words."""
        return [str(erratum) for erratum in self.excused]

    @cached_property
    def _recorded_errata(self) -> list[RecordedErratum]:
        return recorded_errata(self.log)

    def find_replays(self, entry: LogEntry, event: Struct) -> Iterator[PendingReplay]:
        """Yield a run's name and a function that replays it, if this event begins a run.

        Call this with the log's events in order. It remembers the last run, so that each is yielded
        only once.
        """
        if not isinstance(event, FinalRunRecorded | PeriodAdjusted):
            return
        # A restatement has an event for each of its periods, and they all have the same cutoff.
        if event.run.known.position != self._latest_cutoff:
            self._latest_cutoff = event.run.known.position
            posted = PostedRun.from_first_event(entry.position, event)
            yield str(posted), partial(self.problems, posted)

    def problems(self, posted: PostedRun, progress: Progress | None = None) -> Iterator[Diagnostic]:
        """Replay a run, and yield its first differences followed by the way to correct it.

        Nothing is yielded if the replay agrees, or if an erratum records exactly its result.
        """
        replayed = replay_run(self.log, posted, progress)
        if not replayed.differences:
            return
        if erratum := erratum_of(self._recorded_errata, posted.run, replayed.digest):
            self.excused.append(erratum)
            return
        yield from replayed.differences[:_MAX_DIFFERENCES_PER_RUN]
        yield _advise_restatement(posted.run, replayed.differences)


def _advise_restatement(run: Run, differences: list[Diagnostic]) -> Diagnostic:
    """Say how to correct a run that does not replay. A restatement does not correct claims."""
    claims = sorted({str(item.values["claim"]) for item in differences if item.values.get("claim")})
    hint = (
        "if the current rules are right, correct the run with"
        f" `wesm-ledger settle {run.period} --run restatement --reason TEXT`"
    )
    if claims:
        hint += f", and revise or retract each claim that differs: {', '.join(claims)}"
    return Diagnostic(
        "run_needs_restatement",
        f"version {run.version} made this run, and the current rules do not reproduce it",
        "The replay used the data that the run had, so later corrections are not the cause."
        " docs/upgrading.md lists the results that each version corrects.",
        hint=f"{hint}; if the issued run was right, report a bug",
        values={"period": run.period, "version": run.version, "claims": claims},
    )
