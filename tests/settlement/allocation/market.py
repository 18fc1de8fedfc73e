"""Two sellers and three buyers, with figures that can be checked by hand."""

AT = "2025-01-06T10:05"
# GEN is ordinary, GEN2 is a non-vatable plant on a tax holiday, and C is in an ecozone.
STATUSES = {
    "GEN": {"withholding_agent": True},
    "GEN2": {"non_vatable": True, "income_tax_holiday": True},
    "A": {"withholding_agent": True},
    "B": {},
    "C": {"withholding_agent": True, "zero_rated": True},
}


def market(story, undeclared=(), allocation="pro_rata"):
    """At 1,000 a MWh, GEN sells 6,000 and GEN2 4,000. A buys 5,000, B 3,000 and C 2,000."""
    story.open()
    for name in ("GEN", "GEN2", "A", "B", "C"):
        story.send("resource.registered", resource=name, participant=name, region="LUZON")
        if name not in undeclared:
            story.send("tax_status.declared", participant=name, **STATUSES[name])
    story.send("settings.changed", from_period="2025-01", allocation=allocation)
    story.trade(AT, "1000", GEN="6", GEN2="4", A="-5", B="-3", C="-2")
    return story


def settled(story, **more):
    market(story, **more).final("2025-01", allow_gaps=True)
    return story


def pairs(story, period="2025-01", *more, **only):
    """Amount, class, VAT and EWT by "seller buyer", of the rows that have the given fields."""
    rows = [
        row
        for row in story.view("allocation", period, *more)["rows"]
        if only.items() <= row.items()
    ]
    found = {
        f"{r['seller']} {r['buyer']}": (r["amount"], r["tax_class"], r["vat"], r["ewt"])
        for r in rows
    }
    assert len(found) == len(rows)
    return found
