"""A reviewing officer for random histories, who notices any posting that was not approved."""

from dataclasses import dataclass
from datetime import date

from msgspec.structs import replace

from ledger.checks.report import check
from ledger.domain.allocation import AllocationRecorded
from ledger.domain.billing_period import PeriodAdjusted, StatementRecorded
from ledger.domain.retention_pool import StatementRedated
from ledger.domain.review import RunReviewed
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.requests import run_for_request
from ledger.settlement.runs.results import calculate_run
from ledger.settlement.trading.market import Market
from tests.settlement.scenario import months, twelfth_after

SETTINGS_FROM = "2019-01"


def amounts_of(item):
    """Return the amounts of a statement, a correction or an allocation, without dates of issue."""
    if hasattr(item, "documents"):
        return replace(item, date=None, due_date=None)
    if isinstance(item, PeriodAdjusted):
        return item.run.period, replace(item, run=None)
    return item.period, item.surplus, item.pool, item.lines, item.deferred


class Officer:
    """Keeps review on, and approves held runs while the data, the day and the settings change.

    The officer remembers the amounts that were shown for each approval, and never compares digests.
    """

    MODE = "always"

    def __init__(self, story, chance):
        self.story = story
        self.chance = chance
        self.unused_approvals = []
        self.approved_runs = 0
        self.revision = 0
        self.position = story.log.head().position
        self.turn_review_on()

    def turn_review_on(self):
        self.setting = self.revise_settings(review=self.MODE)

    def revise_settings(self, **settings):
        self.revision += 1
        return self.story.send(
            "settings.changed", from_period=SETTINGS_FROM, revision=self.revision, **settings
        )

    def held_for_review(self):
        return next((run for run in Books(self.story.log).open_runs if run.digest), None)

    def review_until_posted(self, change_the_data):
        """Approve the held run. The first approvals may be overtaken before they are sent."""
        self.check_postings()
        events = [change_the_data, change_the_data, self.let_time_pass, self.try_to_lift_review]
        overtaking = self.chance.choices(events, k=self.chance.randint(0, 2))
        while held := self.held_for_review():
            approval, amounts = self.look_at(held.request)
            if overtaking:
                overtaking.pop()()
                self.check_postings()
            self.unused_approvals.append(amounts)
            self.story.send("settlement.approved", **approval)
            self.check_postings()

    def let_time_pass(self):
        latest = max(self.story.today[:7], Books(self.story.log).pool.closed or "2025-01")
        self.story.today = twelfth_after(latest)

    def try_to_lift_review(self):
        self.revise_settings(dead_days=3)
        self.story.retract(self.setting)
        self.check_postings()
        self.turn_review_on()

    def look_at(self, request):
        """Return an approval of a held request, and the amounts that its run would post."""
        log = self.story.log
        keep_date = self.chance.random() < 0.3
        today = date.fromisoformat(self.story.today)
        report = check(log, request.period, run=request.run, keep_date=keep_date, today=today)
        approval = {
            "period": request.period,
            "digest": report.digest,
            "by": "Ana",
            "keep_date": keep_date,
        }
        facts, books = Facts(log), Books(log)
        if request.run == "final" and request.period in books.periods:
            return approval, [(request.period, request.date)]
        run = run_for_request(request, books, facts, report.issue_date)
        result = calculate_run(Market(facts), books, run, request.run, request.reason)
        shown = []
        if result.calculation:
            shown += [result.calculation.allocation, result.statement]
        for correction in result.corrections:
            shown += [correction.adjustment, correction.documents]
        return approval, [amounts_of(item) for item in shown if item]

    def check_postings(self):
        """Assert that anything posted since the last call was approved, and use up its approval."""
        posted = []
        for entry in self.story.log.scan(self.position):
            self.position = entry.position
            match event := entry.body:
                case StatementRecorded():
                    posted.append(amounts_of(event.statement))
                case AllocationRecorded():
                    posted.append(amounts_of(event.allocation))
                case PeriodAdjusted():
                    posted.append(amounts_of(event))
                case StatementRedated():
                    posted.append((event.period, event.date))
        if posted:
            assert posted in self.unused_approvals
            self.unused_approvals = [item for item in self.unused_approvals if item != posted]
            self.approved_runs += 1


@dataclass
class Granted:
    """What an officer noted when accepting a finding. `centavos` is by period."""

    message: str
    finding: str
    period: str
    until: str
    centavos: dict
    is_used: bool = False

    def covers(self, finding, run_period):
        shown = self.centavos.get(finding.period, self.centavos[min(self.centavos)])
        now = finding.pesos.units if finding.pesos else 0
        if finding.id != self.finding or 2 * now > 3 * shown:
            return False
        was_shown = finding.period == self.period or (
            run_period == self.period and finding.period in self.centavos
        )
        if not (now and finding.subjects):
            return was_shown and not self.is_used
        return was_shown or self.period <= finding.period <= self.until


class AcceptingOfficer(Officer):
    """Never approves, but accepts one finding at a time, and sometimes retracts an acceptance.

    The officer notices any run that is posted with a finding that no acceptance should cover.
    """

    MODE = "findings"

    def __init__(self, story, chance):
        self.granted = []
        super().__init__(story, chance)

    def review_until_posted(self, change_the_data):
        self.check_postings()
        events = [change_the_data, change_the_data, self.let_time_pass, self.try_to_lift_review]
        overtaking = self.chance.choices([*events, self.retract_one], k=self.chance.randint(0, 3))
        while held := self.held_for_review():
            if overtaking and self.chance.random() < 0.5:
                overtaking.pop()()
            else:
                self.accept_one(held.request)
            self.check_postings()

    def let_time_pass(self):
        """Also send a message, so that a run is retried whose date no longer lies ahead."""
        super().let_time_pass()
        self.revise_settings(dead_days=3)

    def retract_one(self):
        if self.granted:
            self.story.retract(self.granted.pop(self.chance.randrange(len(self.granted))).message)

    def accept_one(self, request):
        today = date.fromisoformat(self.story.today)
        findings = check(self.story.log, request.period, run=request.run, today=today).findings
        chosen = self.chance.choice([finding for finding in findings if not finding.accepted])
        until = self.chance.choice(months(request.period, "2025-06"))
        message = self.story.send(
            "finding.accepted",
            period=request.period,
            finding=chosen.id,
            by="Ana",
            reason="known",
            until_period=until,
            keep_date=self.chance.random() < 0.3,
        )
        centavos = {
            finding.period: finding.pesos.units if finding.pesos else 0
            for finding in findings
            if finding.id == chosen.id
        }
        self.granted.append(Granted(message, chosen.id, request.period, until, centavos))

    def check_postings(self):
        """Assert that an acceptance covered each finding of each run posted since the last call."""
        reviews_by_request = {}
        for entry in self.story.log.scan(self.position):
            self.position = entry.position
            if isinstance(entry.body, RunReviewed) and not entry.body.held:
                reviews_by_request.setdefault(entry.body.request, []).append(entry.body)
        for reviews in reviews_by_request.values():
            periods = [review.profile.period for review in reviews]
            for finding in (finding for review in reviews for finding in review.findings):
                assert any(granted.covers(finding, periods[0]) for granted in self.granted)
            for granted in self.granted:
                granted.is_used |= granted.period in periods
            self.approved_runs += 1
