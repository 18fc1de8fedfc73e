"""The reviews in the log. Each period has a stream of them."""

from collections.abc import Iterable, Iterator

from ledger.domain.billing_period import Run
from ledger.domain.review import Approval, RunReviewed
from ledger.store.log import LATEST, Log


def _stream(period: str) -> str:
    return f"reviews/{period}"


def record_reviews(log: Log, reviews: Iterable[RunReviewed]) -> None:
    log.add([(_stream(review.profile.period), review) for review in reviews])


def reviews_of(log: Log, period: str, position: int = LATEST) -> Iterator[RunReviewed]:
    """Newest first. A run of release 0.1.0 has none."""
    for version in range(log.version(_stream(period), position), 0, -1):
        yield log.after_version(_stream(period), version - 1, 1)[0].body


def review_of(log: Log, run: Run, position: int = LATEST) -> RunReviewed | None:
    """That of a run that was posted."""
    reviews = reviews_of(log, run.period, position)
    return next(
        (each for each in reviews if each.known == run.known.position and not each.held), None
    )


def approvals_of(log: Log, run: Run, position: int = LATEST) -> list[Approval]:
    """Who had approved a run's result when it was posted."""
    review = review_of(log, run, position)
    return review.approvals if review else []
