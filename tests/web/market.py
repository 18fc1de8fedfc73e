"""A small market whose figures are easy to tell apart, with something on every page."""

from tests.support import feed, message

ODD = '=1+1 <script>alert("x")</script>/../?&#%2F ñ\\'
LRCC = {"DU-A": "1111.11", "EC": "2222.23", "RIVAL": "3333.37", ODD: "4444.49"}
WHEN = "2025-04-01T10:05:00+08:00"


def final(period, **more):
    issued = f"2025-{int(period[5:]) + 1:02}-10"
    return message("settlement.requested", period=period, run="final", date=issued, **more)


def upstream(period, amount):
    energy = dict.fromkeys(LRCC, "1")
    return message("surplus.computed", period=period, amount=amount, lrcc=LRCC, energy_mwh=energy)


def rows(kind, when, name, figures):
    listed = [
        {"resource": resource, "interval_end": when, name: value}
        for resource, value in figures.items()
    ]
    return message(
        kind, rows=[{**row, "loss": "70.5"} if name == "price" else row for row in listed]
    )


def fill(log):
    """EC switches from DWS-1 to DWS-2 in March. April comes from readings, and May is held."""
    roles = {
        "DWS-1": "dws",
        "DWS-2": "dws",
        "DU-A": "du",
        "RIVAL": "du",
        ODD: "du",
        "GEN": "generator",
    }
    owners = {"PLANT": "GEN", "LOAD-A": "DU-A", "LOAD-EC": "EC", "RIVAL-LOAD": "RIVAL"}
    readings = {"PLANT": "101.7", "LOAD-A": "-17.31", "LOAD-EC": "-23.57", "RIVAL-LOAD": "-59.93"}
    prices = {
        "PLANT": "3001.13",
        "LOAD-A": "3203.17",
        "LOAD-EC": "3307.19",
        "RIVAL-LOAD": "3409.23",
    }
    refused, outcomes = feed(
        log,
        *(
            message("participant.registered", participant=p, role=r, name=p)
            for p, r in roles.items()
        ),
        message("participant.registered", participant="EC", role="du", direct_member="DWS-1"),
        message(
            "participant.registered",
            participant="EC",
            role="du",
            direct_member="DWS-2",
            from_period="2025-03",
        ),
        *(
            message("resource.registered", resource=r, participant=p, region="LUZON")
            for r, p in owners.items()
        ),
        message("pool.opened", period="2025-01", balance="0"),
        message("tbill.published", effective="2025-01-01", percent="5"),
        message(
            "compensation.approved",
            claim="C-1",
            claimant="GEN",
            category="must_run",
            period="2025-01",
            date="2025-01-20",
            amount="80000.00",
            shares={"DU-A": "13", "EC": "28", "RIVAL": "59"},
        ),
        message(
            "claim.filed",
            claim=ODD,
            claimant="RIVAL",
            category="must_run",
            period="2025-01",
            resources=["RIVAL-LOAD"],
            date="2025-02-01",
        ),
        *(upstream("2025-01", "1000000.00"), final("2025-01")),
        *(upstream("2025-02", "1700000.00"), final("2025-02")),
        *(upstream("2025-03", "-300000.00"), final("2025-03")),
        rows("readings.recorded", WHEN, "mwh", readings),
        rows("prices.published", WHEN, "price", prices),
        message(
            "settlement.requested",
            period="2025-04",
            run="preliminary",
            date="2025-05-02",
            allow_gaps=True,
        ),
        final("2025-04", allow_gaps=True),
        message(
            "payment.received",
            payment="P",
            participant="RIVAL",
            date="2025-05-11",
            amount="7654.32",
        ),
        message(
            "payment.received", payment="P", participant="DU-A", date="2025-05-11", amount="100.00"
        ),
        rows("readings.recorded", "2025-05-01T10:05:00+08:00", "mwh", {"RIVAL-LOAD": "-61.61"}),
        message(
            "surplus.computed", period="2025-05", amount="<b>bad</b>", lrcc={"RIVAL": "9876.54"}
        ),
        final("2025-05", allow_gaps=True),
    )
    assert len(refused) == 1
    assert [outcome.state for outcome in outcomes] == ["done"] * 5 + ["held"]
