"""The open requests for runs: those that wait their turn, and those that are held."""

from typing import Literal

from msgspec import Struct

from ledger.diagnostics import Diagnostic, as_diagnostic
from ledger.domain.base import Aggregate
from ledger.messages.facts import SettlementRequested
from ledger.messages.origin import Origin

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


class RunHeld(Struct, frozen=True):
    """A run could not go ahead, or its reasons for that changed.

    Attributes:
        digest: The digest of the run's result, if the run lacks only an approval.
        diagnostics: The reasons with their codes. Releases up to 0.2.0 stored only `reasons`.
    """

    receipt: int
    reasons: list[str]
    digest: str | None = None
    diagnostics: list[Diagnostic] = []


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


class OpenRun(Struct):
    """A request in the queue. The other fields are those of its latest `RunHeld` event."""

    asked: RunRequested
    reasons: list[str] = []
    digest: str | None = None
    diagnostics: list[Diagnostic] = []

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

    def hold(self, receipt: int, reasons: list[Diagnostic], digest: str | None) -> None:
        """Record why a run cannot go ahead. Give `digest` if it lacks only an approval."""
        self.record(RunHeld(receipt, [str(reason) for reason in reasons], digest, reasons))

    def complete(self, receipt: int, seen: int, hidden: list[tuple[int, int]]) -> None:
        """Remove a request whose run is done. See `RunEnded` for `seen` and `hidden`."""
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
            and run.asked.request.period == request.period
            and run.asked.request.run in kinds
        ]

    def cancel_runs_superseded_by(self, requested: RunRequested) -> None:
        for run in self.runs_superseded_by(requested):
            self.cancel(run.asked.receipt, "superseded")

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
