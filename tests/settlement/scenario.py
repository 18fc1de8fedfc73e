"""A small market for tests to tell a story in, a message at a time."""

import json
from datetime import date

from typer.testing import CliRunner

from ledger.audit.explain import explain
from ledger.cli.main import app
from ledger.messages.codec import to_builtins
from ledger.messages.facts import FACTS
from ledger.reports.status import status
from ledger.settlement.books.books import Books
from tests.support import feed, message


def twelfth_after(period):
    year, month = map(int, period.split("-"))
    return f"{year + month // 12}-{month % 12 + 1:02}-12"


def months(first, last):
    every = [f"{year}-{month:02}" for year in range(2020, 2040) for month in range(1, 13)]
    return every[every.index(first) : every.index(last) + 1]


def coded(report):
    """Return the values of each diagnostic, by code, in the JSON of a status, claim or interval."""
    return {diagnostic["code"]: diagnostic["values"] for diagnostic in report["diagnostics"]}


class Scenario:
    def __init__(self, log, path):
        self.log = log
        self.path = path
        self.today = "2020-01-01"
        self.outcomes = []
        self._topics = {}

    def send(self, kind, /, **data):
        """Send a message and return its id. The runs that it affected are in `self.outcomes`."""
        sent = message(kind, **data)
        refusals, self.outcomes = feed(self.log, sent, today=date.fromisoformat(self.today))
        assert [refusal.reason for refusal in refusals] == []
        topic = getattr(FACTS.get(sent["type"]), "TOPIC", "metering")
        self._topics[sent["id"]] = data.get("topic", topic)
        return sent["id"]

    def refused(self, kind, /, **data):
        """Send a message that intake must refuse, and return the refusal's `Diagnostic`."""
        (refusal,), _ = feed(self.log, message(kind, **data))
        return refusal.problem

    def refusal(self, kind, /, **data):
        """Return the text of a refusal. Prefer `refused`, which has the code and the values."""
        return str(self.refused(kind, **data))

    def held(self, period, run="final", on=None, **more):
        """Request a run that must be held, and return the `Diagnostic` of each reason."""
        outcome = self.request(period, run, on, **more)
        assert outcome.state == "held", str(outcome)
        return outcome.diagnostics

    def retract(self, id):
        data = {"source": "test", "id": id, "topic": self._topics[id]}
        sent = {**message("message.retracted"), "data": data}
        refusals, self.outcomes = feed(self.log, sent, today=date.fromisoformat(self.today))
        assert refusals == []
        self._topics[sent["id"]] = data["topic"]
        return sent["id"]

    def register(self):
        names = {
            "A": "du",
            "B": "du",
            "C": "du",
            "DWS": "dws",
            "GEN": "generator",
            "GEN2": "generator",
        }
        feed(
            self.log,
            *(message("participant.registered", participant=p, role=r) for p, r in names.items()),
        )
        return self

    def open(self, period="2025-01", balance="0.00", retain=False, tbill="6", **more):
        """Register the participants and open the pool, which keeps nothing unless `retain`.

        At the default rate of 6 % plus the spread of 3, a balance of 4,000.00 earns 1.00 a day.
        """
        self.register().send("pool.opened", period=period, balance=balance, **more)
        if tbill:
            self.send("tbill.published", effective="2020-01-01", percent=tbill)
        if not retain:
            self.send("settings.changed", from_period="2020-01", retention_percent="0")
        return self

    def surplus(self, period, amount="0.00", lrcc=None, **more):
        """Send an upstream surplus. By default, A and B share it 3 to 1.

        Each of them withdraws 1,000 MWh, so a share of 5,000.00 is at the rate-impact limit.
        """
        more.setdefault("energy_mwh", {"A": "1000", "B": "1000"})
        lrcc = {"A": "3.00", "B": "1.00"} if lrcc is None else lrcc
        return self.send("surplus.computed", period=period, amount=amount, lrcc=lrcc, **more)

    def request(self, period, run="final", on=None, **more):
        self.asked = self.send(
            "settlement.requested", period=period, run=run, date=on or twelfth_after(period), **more
        )
        return self.outcomes[-1]

    def final(self, period, on=None, **more):
        outcome = self.request(period, on=on, **more)
        assert outcome.state == "done", str(outcome)
        return self.lines(period)

    def close(self, period, amount="0.00", lrcc=None, on=None, **more):
        """Send a period's surplus, settle it, and give its lines."""
        self.surplus(period, amount, lrcc, **more)
        return self.final(period, on)

    def adjust(self, period):
        outcome = self.request(period, "adjustment")
        assert outcome.state == "done", str(outcome)

    def restate(self, period, reason="a mistake", **more):
        outcome = self.request(period, "restatement", reason=reason, **more)
        assert outcome.state == "done", str(outcome)

    def statement(self, period):
        return to_builtins(Books(self.log).statement(period))

    def pool(self, period, *names):
        return [self.statement(period)["pool"][name] for name in names]

    def lines(self, period):
        """Return a statement's amounts by name, such as "A rebate".

        The name ends with the claim, or with `for_period` if that is an earlier period.
        """
        lines = self.statement(period)["lines"]
        for line in lines:
            old = line["for_period"] != period and line["for_period"]
            # One claim's accrual can move for several statements at once.
            claim = line["kind"] != "accrual_transfer" and line.get("claim")
            line["name"] = " ".join(filter(None, [line["participant"], line["kind"], claim or old]))
        assert len({line["name"] for line in lines}) == len(lines)
        return {line["name"]: line["amount"] for line in lines}

    def line(self, period, participant, kind):
        (line,) = (
            x
            for x in self.statement(period)["lines"]
            if (x["participant"], x["kind"]) == (participant, kind)
        )
        return line

    def explained(self, period, participant):
        """Return the explanation as JSON. Building it checks that each line's parts add up."""
        return json.dumps(to_builtins(explain(self.log, period, participant)), ensure_ascii=False)

    def published(self, kind):
        return [
            to_builtins(row.body)
            for _, row in self.log.published(0, 10**6)
            if row.topic == f"wesm.{kind}"
        ]

    def status(self, on="2030-01-01"):
        return to_builtins(status(self.log, date.fromisoformat(on), self.log.head().position))

    def text(self, *arguments):
        """Run a command that must succeed, and return what it prints."""
        done = CliRunner().invoke(app, [*arguments, "--db", self.path], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    def view(self, *arguments):
        return json.loads(self.text(*arguments, "--format", "json"))

    def claim(self, name, on="2030-01-01"):
        """Return a claim's row in the list of claims."""
        (row,) = (row for row in self.view("claims", "--on", on) if row["claim"] == name)
        return row

    def approve(self, claim, amount, shares=None, **more):
        """Send a claim that was decided upstream, which can start in 2025-01."""
        data = {
            "claimant": "GEN",
            "category": "must_run",
            "period": "2024-10",
            "date": "2024-12-10",
        } | more
        return self.send(
            "compensation.approved", claim=claim, amount=amount, shares=shares or {"A": "1"}, **data
        )

    def rows(self, kind, at, revision=0, **by_resource):
        rows = [
            {"resource": name, "interval_end": f"{at}:00+08:00", **row}
            for name, row in by_resource.items()
        ]
        return self.send(kind, rows=rows, revision=revision)

    def trade(self, at, price="2000", revision=0, **mwh):
        """Send readings for one interval, with one price for all of them."""
        self.rows("prices.published", at, revision, **{name: {"price": price} for name in mwh})
        return self.rows(
            "readings.recorded", at, revision, **{name: {"mwh": n} for name, n in mwh.items()}
        )

    def plant(self):
        """Register generators g and h, loads a and b in Luzon, and load c in Visayas."""
        owners = {"g": "GEN", "h": "GEN", "a": "A", "b": "B", "c": "C"}
        regions = dict.fromkeys(owners, "LUZON") | {"c": "VISAYAS"}
        feed(
            self.log,
            *(
                message("resource.registered", resource=r, participant=p, region=regions[r])
                for r, p in owners.items()
            ),
        )
        return self
