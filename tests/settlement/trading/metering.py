"""Messages for a market of one hour, from 10:00 to 11:00 on 3 March 2025, and its past weeks."""

from datetime import date, timedelta

DAY = date(2025, 3, 3)
FIVES = [f"{10 + n // 12}:{n % 12 * 5:02}" for n in range(1, 13)]  # 10:05 to 11:00


def at(time, weeks_back=0):
    return f"{DAY - timedelta(weeks=weeks_back)}T{time}:00+08:00"


def serve(story, resource, owner):
    """Put a resource in service for one hour, at 1,000 a MWh."""
    period = {"from": at("10:00"), "until": at("11:00")}
    story.send(
        "resource.registered", resource=resource, participant=owner, region="LUZON", **period
    )
    price(story, resource)


def price(story, resource, amount=1000, weeks_back=0):
    ends = [at(time, weeks_back) for time in FIVES]
    rows = [{"resource": resource, "interval_end": end, "price": amount} for end in ends]
    story.send("prices.published", rows=rows)


def register(story, meter, resource="a", **more):
    return story.send("meter.registered", meter=meter, resource=resource, **more)


def data(story, meter, kwh, weeks_back=0, time="11:00", minutes=60, revision=0, **more):
    """Send a meter's row. A negative `kwh` goes in the `received` channel."""
    channel = "received_kwh" if str(kwh).startswith("-") else "delivered_kwh"
    row = {"meter": meter, "interval_end": at(time, weeks_back), "minutes": minutes, **more}
    rows = [row | {channel: str(kwh).lstrip("-")}]
    return story.send("meter_data.recorded", rows=rows, revision=revision)


def schedule(story, resource, mwh, times=FIVES):
    rows = [{"resource": resource, "interval_end": at(time), "mwh": mwh} for time in times]
    return story.send("schedules.published", rows=rows)
