"""What an auditor does."""

import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from ledger.api.base import (
    AsOf,
    Day,
    Result,
    Store,
    as_result,
    date_from,
    one_of,
    period_from,
    seals_from,
)
from ledger.audit import diff, explain, read_models, replay, verify
from ledger.audit.bundle import verify_bundle
from ledger.audit.explain_pairs import explain_pairs
from ledger.files.options import ImportOptions
from ledger.reports.as_of import position_of
from ledger.store.backup import back_up


class Auditing(Store):
    def replay(
        self, period: str, *, as_of: AsOf = None, settings: Mapping[str, str] | None = None
    ) -> Result:
        """The result has a `seal` only if it equals the issued statement."""
        position = None if as_of is None else position_of(self._log, as_of)
        return as_result(replay.replay(self._log, period_from(period), position, settings))

    def explain(
        self,
        period: str,
        participant: str,
        *,
        kind: str | None = None,
        days: Collection[Day] | None = (),
    ) -> Result:
        """A long line shows its intervals only for `days`, or for every day if that is None."""
        return as_result(
            explain.explain(
                self._log,
                period_from(period),
                participant,
                kind,
                None if days is None else [*map(date_from, days)],
            )
        )

    def explain_pairs(
        self,
        period: str,
        participant: str,
        *,
        counterparty: str | None = None,
        issue: int | None = None,
    ) -> Result:
        return as_result(
            explain_pairs(self._log, period_from(period), participant, counterparty, issue)
        )

    def diff(
        self, period: str, *, against: diff.Against = "today", allow_gaps: bool = False
    ) -> Result:
        return as_result(
            diff.diff(self._log, period_from(period), one_of(against, diff.Against), allow_gaps)
        )

    def reconcile(
        self,
        period: str,
        file: str | os.PathLike[str] | None = None,
        *,
        participant: str | None = None,
    ) -> Result:
        """Differences are in the result, not raised: see its `agrees`."""
        from ledger.audit.reconcile import reconcile
        from ledger.files.importing.figures import read_figures

        notices: list[str] = []
        figures = (
            None
            if file is None
            else read_figures(
                Path(file), ImportOptions(), lambda notice: notices.append(str(notice))
            )
        )
        found = reconcile(self._log, period_from(period), figures, participant)
        found.notes += notices
        return as_result(found)

    def verify(
        self,
        *,
        seals: Iterable[str | Result] = (),
        public_key: str | None = None,
        since: str | Result | None = None,
    ) -> Result:
        """All is well if the result's `problems` is empty. With `since`, a seal, only what follows it is checked."""
        start = None if since is None else seals_from(since)[0]
        return as_result(verify.verify(self._log, seals_from(seals), public_key, since=start))

    @staticmethod
    def verify_bundle(
        bundle: str | os.PathLike[str],
        *,
        seals: Iterable[str | Result] = (),
        public_key: str | None = None,
    ) -> Result:
        """As `verify`, for an audit bundle. It needs no store."""
        return as_result(verify_bundle(Path(bundle), seals_from(seals), public_key))

    def rebuild(self) -> int:
        """Make the read models again. Gives the number of events read."""
        return read_models.rebuild(self._log)

    def backup(self, file: str | os.PathLike[str]) -> int:
        """Gives the last position that the copy holds."""
        return back_up(self._log, Path(file), lambda done, total: None)
