from ledger.store.log import Log
from tests.support import feed, message

WHEN = "2025-01-06T10:05:00+08:00"


def final(period="2025-01", date="2025-02-10", **more):
    return message("settlement.requested", period=period, run="final", date=date, **more)


def opening(participants, balance="0"):
    return [
        *(message("participant.registered", participant=name, role="du") for name in participants),
        message("pool.opened", period="2025-01", balance=balance),
        message("tbill.published", effective="2025-01-01", percent="5"),
    ]


def upstream(amount, lrcc, period="2025-01"):
    return message("surplus.computed", period=period, amount=amount, lrcc=lrcc)


def intervals():
    """A pays 10 MWh × 3,100 and G gets 10 × 3,000: a surplus of 1,000, and an LRCC of 10 × 100 for
    A.
    """
    return [
        *(
            message("resource.registered", resource=name, participant=name, region="LUZON")
            for name in "AG"
        ),
        message(
            "readings.recorded",
            rows=[
                {"resource": r, "interval_end": WHEN, "mwh": mwh}
                for r, mwh in (("A", "-10"), ("G", "10"))
            ],
        ),
        message(
            "prices.published",
            rows=[
                {"resource": "A", "interval_end": WHEN, "price": "3100", "loss": "100"},
                {"resource": "G", "interval_end": WHEN, "price": "3000"},
            ],
        ),
    ]


def store(db, *messages):
    with Log.open(db, create=True) as log:
        assert feed(log, *messages)[0] == []
    return db


def shared(db, amount, lrcc):
    """One final period, whose whole surplus goes out as rebates."""
    return store(db, *opening(lrcc), upstream(amount, lrcc), final())
