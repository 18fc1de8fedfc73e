"""Waits for the service's reports of what became of some records.

Only a report proves acceptance. The service's committed offsets and an empty `wesm.rejected` do
not: a refusal is published after the offsets move, and a repeat of a refused request leaves none.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple
from uuid import uuid4

import msgspec

from consumers.client.tail import POLL_SECONDS, TopicTail
from consumers.kafka.session import KafkaSession
from ledger.diagnostics import Diagnostic, plural
from ledger.errors import LedgerError
from ledger.messages.outcomes import OutcomeReported, ReportedState


@dataclass(frozen=True)
class MessageOutcome:
    """What became of one published message.

    Attributes:
        state: `accepted` or `refused`, or `unknown` if no report came in time. A request for a run
            is `accepted` only once the run is done. It may also be `held`, or be `cancelled` by a
            retraction or a later request.
        diagnostics: Why the message is not accepted. Each has a `code` and `values` for programs.
    """

    source: str
    id: str
    state: ReportedState | Literal["unknown"]
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def is_accepted(self) -> bool:
        return self.state == "accepted"

    @property
    def reason(self) -> str:
        """The diagnostics as one line of text, which is empty for an accepted message."""
        return " | ".join(map(str, self.diagnostics))


class PublishedRecord(NamedTuple):
    source: str
    id: str
    record_hash: str


class _ReportEvent(msgspec.Struct):
    data: OutcomeReported


class OutcomeWaiter:
    """Collects the reports for records that are published with its `correlation_id`."""

    def __init__(self, session: KafkaSession) -> None:
        self.correlation_id = uuid4().hex
        self._topic = session.kafka.topic("outcomes")
        self._tail = TopicTail(session, "outcomes")
        self._reports_by_hash: dict[str, OutcomeReported] = {}

    async def start(self) -> None:
        """Note where the reports will begin. Call this before publishing."""
        await self._tail.skip_existing()

    async def wait(
        self, records: Sequence[PublishedRecord], timeout: float
    ) -> list[MessageOutcome]:
        """Return each record's outcome. It is unknown after `timeout` seconds or a long outage."""
        hashes = {record.record_hash for record in records}
        cause = f"No report came on {self._topic} within {timeout:g} s."
        try:
            async with asyncio.timeout(timeout):
                while not hashes <= self._reports_by_hash.keys():
                    await self._read_reports()
        except TimeoutError:
            pass
        except LedgerError as error:
            cause = f"Topic {self._topic} could not be read: {error.diagnostic.message}."
        unreported = [
            record for record in records if record.record_hash not in self._reports_by_hash
        ]
        problem = describe_unknown_outcomes(len(unreported), cause)
        return [self._find_outcome(record, problem) for record in records]

    async def _read_reports(self) -> None:
        """Keep our reports among the topic's next records. If there are no records, pause."""
        records = await self._tail.read_next()
        if not records:
            await asyncio.sleep(POLL_SECONDS)
        for record in records:
            try:
                report = msgspec.json.decode(record.value, type=_ReportEvent).data
            except (ValueError, RecursionError):
                continue
            earlier = self._reports_by_hash.get(report.record_hash)
            # A record that was sent twice has two reports. A refusal in either one counts.
            was_refused = earlier is not None and earlier.state == "refused"
            if report.correlation_id == self.correlation_id and not was_refused:
                self._reports_by_hash[report.record_hash] = report

    def _find_outcome(self, record: PublishedRecord, if_unknown: Diagnostic) -> MessageOutcome:
        report = self._reports_by_hash.get(record.record_hash)
        if report is None:
            return MessageOutcome(record.source, record.id, "unknown", (if_unknown,))
        return MessageOutcome(record.source, record.id, report.state, tuple(report.diagnostics))


def describe_unknown_outcomes(count: int, cause: str) -> Diagnostic:
    return Diagnostic(
        "outcome_unknown",
        f"cannot tell whether the ledger accepted {plural(count, 'message')}",
        f"Everything was published, and may yet be accepted or refused. {cause}",
        hint="check that the service is running, and the ACLs of the outcomes topic; then send the"
        " same messages again and wait: a repeat changes nothing",
        values={"count": count},
    )
