"""Requests for runs that have not ended: those waiting their turn, and those held."""

from typing import Literal

from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.domain.base import Aggregate
from ledger.messages.facts import SettlementRequested
from ledger.messages.origin import Origin

Ending = Literal["done", "refused", "retracted", "superseded"]


class RunRequested(Struct, frozen=True):
    receipt: int
    request: SettlementRequested
    source: str
    id: str
    origin: Origin
    cut: dict[str, int] | None = None  # from Kafka: each partition's first offset after the request


class RunHeld(Struct, frozen=True):
    receipt: int
    reasons: list[str]
    digest: str | None = None  # of its result, if it lacks only an approval
    diagnostics: list[Diagnostic] = []  # releases up to 0.2.0 stored only the reasons


class RunEnded(Struct, frozen=True):
    receipt: int
    ending: Ending
    seen: int = 0  # if it posted: the last receipt that it could see, less those in `hidden`
    hidden: list[tuple[int, int]] = []


class OpenRun(Struct):
    asked: RunRequested
    reasons: list[str] = []  # empty until it has been tried
    digest: str | None = None
    diagnostics: list[Diagnostic] = []


class QueueState(Struct):
    open: dict[int, OpenRun] = {}
    seen: int = 0
    hidden: list[tuple[int, int]] = []


class RunQueue(Aggregate[QueueState]):
    STREAM = "runs"
    SNAPSHOT_EVERY = 10

    @classmethod
    def blank(cls) -> QueueState:
        return QueueState()

    def apply(self, body: RunRequested | RunHeld | RunEnded) -> None:
        queue = self.state
        is_new = isinstance(body, RunRequested)
        self.require(
            (body.receipt in queue.open) != is_new, f"request {body.receipt} is out of turn"
        )
        match body:
            case RunRequested():
                queue.open[body.receipt] = OpenRun(body)
            case RunHeld():
                run = queue.open[body.receipt]
                run.reasons, run.digest = body.reasons, body.digest
                run.diagnostics = body.diagnostics
            case RunEnded():
                del queue.open[body.receipt]
                if body.seen:
                    queue.seen, queue.hidden = body.seen, body.hidden
