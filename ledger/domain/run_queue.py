"""The open requests for runs: those that wait their turn, and those that are held."""

from typing import Literal

from msgspec import Struct, field

from ledger.diagnostics import Diagnostic, as_diagnostic
from ledger.domain.base import Aggregate
from ledger.messages.facts import SettlementRequested
from ledger.messages.origin import Origin
from ledger.rules.settings import ReviewMode

Ending = Literal["done", "refused", "retracted", "superseded"]


class RunRequested(Struct, frozen=True):
    """A request for a run entered the queue.

    Attributes:
        receipt: The receipt of the request's message, which identifies the request.
        cut: For a request from Kafka, each partition's first offset after the request.
    """

    receipt: int
    request: SettlementRequested
    source: str
    id: str
    origin: Origin
    cut: dict[str, int] | None = None


class ReviewHold(Struct, frozen=True):
    """The circumstances in which a run was last held for review.

    Attributes:
        mode: The review mode that applied. It goes on applying if its setting is retracted.
        seen: The last receipt that the run could see.
        hidden: The ranges of receipts up to `seen` that the run could not see.
        keep_date_digest: The digest of the result as of the requested date, if there was one.
        position: The last log position that the run could see.
    """

    mode: ReviewMode
    seen: int
    hidden: list[tuple[int, int]] = []
    keep_date_digest: str | None = None
    position: int = 0

    def could_see(self, receipt: int) -> bool:
        """Return whether the held run could see the message with this receipt number."""
        return _is_visible(receipt, self.seen, self.hidden)


class RunHeld(Struct, frozen=True):
    """A run could not go ahead, or its reasons for that changed.

    Attributes:
        digest: The digest of the result as of that day, if the run lacks only an approval.
        diagnostics: The reasons with their codes. Releases up to 0.2.0 stored only `reasons`.
        review: The run's latest hold for review, even if it is now held for another reason.
    """

    receipt: int
    reasons: list[str]
    digest: str | None = None
    diagnostics: list[Diagnostic] = []
    review: ReviewHold | None = None


class RunEnded(Struct, frozen=True):
    """A request left the queue.

    Attributes:
        seen: The last receipt that the run could see, or 0 if the run posted nothing.
        hidden: The ranges of receipts up to `seen` that the run could not see.
    """

    receipt: int
    ending: Ending
    seen: int = 0
    hidden: list[tuple[int, int]] = []

    def could_see(self, receipt: int) -> bool:
        """Return whether the run could see the message with this receipt number."""
        return _is_visible(receipt, self.seen, self.hidden)


def _is_visible(receipt: int, last_seen: int, hidden: list[tuple[int, int]]) -> bool:
    """Return whether a receipt is at most `last_seen`, and is in none of the hidden ranges."""
    return receipt <= last_seen and not any(first <= receipt <= last for first, last in hidden)


class OpenRun(Struct):
    """A request in the queue. The fields after `submission` are from its latest `RunHeld` event."""

    submission: RunRequested = field(name="asked")
    reasons: list[str] = []
    digest: str | None = None
    diagnostics: list[Diagnostic] = []
    review: ReviewHold | None = None

    @property
    def request(self) -> SettlementRequested:
        return self.submission.request

    @property
    def review_hold(self) -> ReviewHold | None:
        """Return the run's latest hold for review, even if an earlier release recorded it.

        Those releases stored no mode. They listed any findings after the first reason, and their
        digest was always as of the requested date.
        """
        if self.review or not self.digest:
            return self.review
        mode: ReviewMode = "findings" if len(self.reasons) > 1 else "always"
        return ReviewHold(mode, self.submission.receipt, keep_date_digest=self.digest)

    @property
    def is_held(self) -> bool:
        """Whether the run was tried and could not go ahead. Otherwise it still waits its turn."""
        return bool(self.reasons)

    @property
    def hold_reasons(self) -> list[Diagnostic]:
        """Return why the run is held, even if an earlier release stored only the text."""
        return self.diagnostics or [as_diagnostic(reason) for reason in self.reasons]


class QueueState(Struct):
    # The open requests by receipt, oldest first.
    open: dict[int, OpenRun] = {}
    # What the latest run that posted could see. No later run may see less.
    seen: int = 0
    hidden: list[tuple[int, int]] = []


class RunQueue(Aggregate[QueueState]):
    """The single queue of requests for runs."""

    STREAM = "runs"
    SNAPSHOT_EVERY = 10

    @classmethod
    def blank(cls) -> QueueState:
        return QueueState()

    def enqueue(self, requested: RunRequested) -> None:
        self.record(requested)

    def hold(
        self, receipt: int, reasons: list[Diagnostic], digest: str | None, review: ReviewHold | None
    ) -> None:
        """Record why a requested run cannot go ahead.

        Args:
            receipt: The number of the message that requested the run.
            digest: The digest of the run's result, if all that it lacks is an approval.
            review: The run's latest hold for review, if it has had one.
        """
        texts = [str(reason) for reason in reasons]
        self.record(
            RunHeld(receipt, reasons=texts, digest=digest, diagnostics=reasons, review=review)
        )

    def complete(self, receipt: int, seen: int, hidden: list[tuple[int, int]]) -> None:
        """Remove a request whose run is done, and record which messages that run could see.

        Args:
            receipt: The number of the message that requested the run.
            seen: The number of the last message that the run could see, or 0 if it posted nothing.
            hidden: The ranges of earlier numbers whose messages the run could not see.
        """
        self.record(RunEnded(receipt, "done", seen, hidden))

    def cancel(self, receipt: int, ending: Ending) -> None:
        """Remove a request whose run will never be performed."""
        self.record(RunEnded(receipt, ending))

    def runs_superseded_by(self, requested: RunRequested) -> list[OpenRun]:
        """Return the earlier held runs that a request replaces.

        They have the same period and kind, so a user can ask again with other options. A final run
        also replaces a preliminary one.
        """
        request = requested.request
        kinds = ("final", "preliminary") if request.run == "final" else (request.run,)
        return [
            run
            for receipt, run in self.state.open.items()
            if receipt < requested.receipt
            and run.is_held
            and run.request.period == request.period
            and run.request.run in kinds
        ]

    def review_hold_of(self, requested: RunRequested) -> ReviewHold | None:
        """Return the latest hold for review of an open request, or of a run that it replaces.

        The hold passes to the new request, so that asking again is no way around review.
        """
        runs = [self.state.open[requested.receipt], *reversed(self.runs_superseded_by(requested))]
        return next((run.review_hold for run in runs if run.review_hold), None)

    def cancel_runs_superseded_by(self, requested: RunRequested) -> None:
        for run in self.runs_superseded_by(requested):
            self.cancel(run.submission.receipt, "superseded")

    def apply(self, body: RunRequested | RunHeld | RunEnded) -> None:
        queue = self.state
        match body:
            case RunRequested():
                self.check_request_is_new(body.receipt)
                queue.open[body.receipt] = OpenRun(body)
            case RunHeld():
                self.check_request_is_open(body.receipt)
                run = queue.open[body.receipt]
                run.reasons = body.reasons
                run.digest = body.digest
                run.diagnostics = body.diagnostics
                run.review = body.review
            case RunEnded():
                self.check_request_is_open(body.receipt)
                del queue.open[body.receipt]
                if body.seen:
                    queue.seen = body.seen
                    queue.hidden = body.hidden

    def check_request_is_new(self, receipt: int) -> None:
        if receipt in self.state.open:
            problem = f"request {receipt} is in the queue already"
            self.reject("request_already_queued", problem, receipt=receipt)

    def check_request_is_open(self, receipt: int) -> None:
        if receipt not in self.state.open:
            problem = f"request {receipt} is not in the queue"
            self.reject("request_not_queued", problem, receipt=receipt)
