"""A second market, with documents, review, a restatement of a wrong release, and an open period.

Every price is 2,000 at the plants and 2,100 at the loads, so each amount can be worked out by hand.
"""

from datetime import date

import pytest

from ledger.rules.trading import RENTAL_PAID, trading_terms
from ledger.service.review import list_held_for_review
from ledger.settlement.trading import trading_day
from tests.support import feed, message
from tests.web.market import ODD, final

MWH = {
    "PLANT": "60",
    "WIND": "40",
    "LOAD-A": "-17",
    "LOAD-EC": "-23",
    "RIVAL-LOAD": "-49",
    "ODD-LOAD": "-11",
}
OWNERS = dict(zip(MWH, ("GEN", "GEN-2", "DU-A", "EC", "RIVAL", ODD), strict=True))
RESTATED_BECAUSE = "RIVAL was overpaid <b>by far</b>"
APPROVED_BECAUSE = "RIVAL's meter is <b>repaired</b>"


def at(day):
    return f"{day}T10:05:00+08:00"


def trading(day, mwh=MWH):
    """LOAD-A is read by its meter.

    RIVAL has a contract, whose line rental the wrong release leaves out.
    """
    row = {"interval_end": at(day)}
    prices = {"PLANT": {"price": "2000"}, "WIND": {"price": "2000"}}
    readings = [{**row, "resource": name, "mwh": n} for name, n in mwh.items() if name != "LOAD-A"]
    return [
        message("readings.recorded", rows=readings),
        message(
            "meter_data.recorded", rows=[{**row, "meter": "METER-A", "delivered_kwh": "17000"}]
        ),
        message(
            "prices.published",
            rows=[
                {**row, "resource": n, **prices.get(n, {"price": "2100", "loss": "100"})}
                for n in MWH
            ],
        ),
        message(
            "contracts.declared",
            rows=[{**row, "seller": "PLANT", "buyer": "RIVAL-LOAD", "mwh": "9"}],
        ),
    ]


def opening():
    flags = {"GEN-2": "non_vatable", "DU-A": "withholding_agent", "EC": "zero_rated"}
    names = {"DU-A": "Abra Light & Power", "GEN": "Bataan Generation"}
    for name in (*OWNERS.values(), "DWS-1"):
        about = {"name": names.get(name), "direct_member": "DWS-1" if name == "EC" else None}
        yield message(
            "participant.registered",
            participant=name,
            role="dws" if name == "DWS-1" else "other",
            **about,
        )
        yield message(
            "tax_status.declared", participant=name, **{flags[name]: True} if name in flags else {}
        )
    for resource, owner in OWNERS.items():
        yield message("resource.registered", resource=resource, participant=owner, region="LUZON")
    yield message("meter.registered", meter="METER-A", resource="LOAD-A")
    yield message("pool.opened", period="2025-01", balance="0")
    yield message("tbill.published", effective="2025-01-01", percent="5")
    yield message(
        "settings.changed",
        from_period="2025-01",
        allocation="pro_rata",
        review="always",
        retention_percent="0",
    )


def without_line_rental(intervals):
    """RIVAL's LRCC is then 4,000 in place of 4,900, and the market's 9,100 in place of 10,000."""
    return (term for term in trading_terms(intervals) if term.rule is not RENTAL_PAID)


def fill(log):
    """January and February are final, March awaits approval, and April has only begun."""

    def send(*messages, on="2025-04-10"):
        assert feed(log, *messages, today=date.fromisoformat(on))[0] == []

    def approved(request):
        send(request, on=(day := request["data"]["date"]))
        (run,) = list_held_for_review(log, period := request["data"]["period"])
        by = {"by": "the officer on duty", "reason": APPROVED_BECAUSE}
        send(message("settlement.approved", period=period, digest=run.digest, **by), on=day)
        assert not list_held_for_review(log, period)

    send(*opening(), *trading("2025-01-10"), *trading("2025-02-10"))
    with pytest.MonkeyPatch.context() as wrong_release:
        wrong_release.setattr(trading_day, "trading_terms", without_line_rental)
        approved(final("2025-01", allow_gaps=True))
    send(message("tax_status.declared", participant="RIVAL", withholding_agent=True, revision=1))
    restate = {"run": "restatement", "date": "2025-02-20", "reason": RESTATED_BECAUSE}
    approved(message("settlement.requested", period="2025-01", **restate))
    claim = {
        "claim": "C-1",
        "claimant": "GEN",
        "category": "must_run",
        "period": "2025-01",
        "date": "2025-01-20",
    }
    send(
        message(
            "compensation.approved", amount="777.00", shares={"DU-A": "1", "RIVAL": "2"}, **claim
        )
    )
    approved(final("2025-02", allow_gaps=True))
    approved(
        message(
            "settlement.requested", period="2025-02", run="final", date="2025-03-12", revision=1
        )
    )
    send(*trading("2025-03-10", MWH | {"RIVAL-LOAD": "-49000"}))
    send(
        message(
            "settlement.requested",
            period="2025-03",
            run="preliminary",
            date="2025-04-02",
            allow_gaps=True,
        )
    )
    send(final("2025-03", allow_gaps=True))
    send(*trading("2025-03-27"))
    late = {"resource": "RIVAL-LOAD", "interval_end": at("2025-02-10"), "mwh": "-48"}
    send(message("readings.recorded", revision=1, rows=[late]))
