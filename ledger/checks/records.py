"""The reviews in the log. Each period has a stream of them."""

from collections.abc import Iterable, Iterator

from msgspec import Struct

from ledger.domain.billing_period import Run
from ledger.domain.review import Approval, DailyEnergy, RunReviewed
from ledger.store.log import LATEST, Log, LogEntry


class _EnergyOfProfile(Struct):
    daily_energy: list[DailyEnergy] = []


class _EnergyOfReview(Struct):
    """The part of a `RunReviewed` that holds daily totals. Decoding only this is much faster."""

    profile: _EnergyOfProfile


def _review_stream(period: str) -> str:
    return f"reviews/{period}"


def record_reviews(log: Log, reviews: Iterable[RunReviewed]) -> None:
    log.add([(_review_stream(review.profile.period), review) for review in reviews])


def reviews_of(log: Log, period: str, position: int = LATEST) -> Iterator[RunReviewed]:
    """Yield a period's reviews up to a log position, newest first. Release 0.1.0 recorded none."""
    return (entry.body for entry in review_entries_of(log, period, position))


def review_entries_of(log: Log, period: str, position: int = LATEST) -> Iterator[LogEntry]:
    """Yield the log entries of a period's reviews up to a position, newest first."""
    stream = _review_stream(period)
    for version in reversed(range(log.version(stream, position))):
        (entry,) = log.after_version(stream, version, 1)
        yield entry


def review_of(log: Log, run: Run, position: int = LATEST) -> RunReviewed | None:
    """Return the review with which a run was posted, if one was recorded."""
    for review in reviews_of(log, run.period, position):
        if review.known == run.known.position and not review.held:
            return review
    return None


def approvals_of(log: Log, run: Run, position: int = LATEST) -> list[Approval]:
    """Return the approvals that a run's result had when it was posted."""
    review = review_of(log, run, position)
    return review.approvals if review else []


def latest_posted_position(log: Log, period: str, position: int) -> int:
    """Return the last log position that the period's latest posted run could see, or 0."""
    for review in reviews_of(log, period, position):
        if not review.held and review.run != "preliminary":
            return review.known
    return 0


def recorded_daily_energy(log: Log, period: str, position: int) -> Iterator[DailyEnergy]:
    """Yield the daily totals that the period's runs recorded, for it and for earlier periods."""
    for entry in log.stream(_review_stream(period), position):
        yield from entry.part(_EnergyOfReview).profile.daily_energy
