"""One seeded schedule: a market is published to two workers while faults strike them, and then all is checked.

The seed fixes the messages, their order and the faults. It cannot fix how the processes interleave.
"""

import os
import random
import signal
import time
from collections import Counter
from itertools import groupby

import psycopg

from tests.consumers import sabotage
from tests.consumers.outside import (
    PATIENCE,
    Site,
    eventually,
    expected,
    lines_in,
    lines_of,
    problems,
    statements,
    topic_of,
)
from tests.support import case

CASE = "whole-market"
AT_A_FINAL_RUN = [
    *(f"kill-{moment}-{work}" for moment in ("before", "after") for work in ("run", "relay")),
    *("fail-before-run", "fail-after-run", "fail-before-relay", "freeze-before-relay"),
]
DURING_INTAKE = [
    *(f"{action}-{moment}-intake" for action in ("kill", "fail") for moment in ("before", "after")),
    *("freeze-ahead-intake", "freeze-before-intake", "kill", "kill", "kill", "rebalance", "rebalance"),
    *("refuse-writes", "restart-broker", "restart-database"),
]
MOST_FAULTS = 6 + len(DURING_INTAKE)  # the case has six final runs
# A worker frozen inside a transaction loses the store's lock after this long, not the usual two minutes.
_IMPATIENT = "?options=-c%20idle_in_transaction_session_timeout%3D10s"


def _steps(draw):
    """The case in small parts, shuffled and repeated as far as its requests allow."""
    sent = []
    for are_requests, group in groupby(case(CASE)[0], lambda each: topic_of(each) == "runs"):
        some, size = list(group), 1 if are_requests else 15
        if not are_requests:
            some += draw.sample(sent + some, 1 + len(some) // 5)
            draw.shuffle(some)
        sent += some
        yield from ((are_requests, some[start : start + size]) for start in range(0, len(some), size))


class Schedule:
    def __init__(self, seed, folder, kafka, postgres, split_commit=False):
        self.draw, self.kafka, self.postgres = random.Random(seed), kafka, postgres
        self.site, self.db = Site(kafka.address, folder), postgres.new_database()
        self.armed = folder / f"{self.site.prefix}armed"
        self.env = {"SABOTAGE": str(self.armed), "SABOTAGE_SPLIT": "1" * split_commit}
        self.workers, self.struck = {}, Counter()

    def some_faults(self, count):
        at_runs = count * 6 // MOST_FAULTS
        return self.draw.sample(AT_A_FINAL_RUN, at_runs) + self.draw.sample(DURING_INTAKE, count - at_runs)

    def run(self, faults):
        """Gives what is wrong afterwards."""
        steps = list(_steps(self.draw))
        finals = [n for n, (asks, some) in enumerate(steps) if asks and some[0]["data"]["run"] == "final"]
        others = [n for n, (asks, _) in enumerate(steps) if not asks]
        self.draw.shuffle(finals)
        self.draw.shuffle(others)
        plan = {(finals if fault in AT_A_FINAL_RUN else others).pop(): fault for fault in faults}
        try:
            self.site.command("run", "--until-idle", "--db", self.db)  # makes the topics
            for n, (_, messages) in enumerate(steps):
                self._revive()
                if fault := plan.get(n):
                    self._inject(fault, messages)
                    self.struck[fault] += 1
                else:
                    self._publish(messages)
            self._revive()
            # It ends only when the partitions of the other two are read as well.
            self.site.command("run", "--until-idle", "--db", self.db)
            return list(self._wrong())
        finally:
            self.site.close()

    def _revive(self):
        for name in ("one", "two"):
            if (worker := self.workers.get(name)) is None or worker.poll() is not None:
                assert worker is None or worker.returncode in (0, -signal.SIGKILL), worker.text
                flags = "--db", self.db + _IMPATIENT, "--worker", name
                self.workers[name] = self.site.start("run", *flags, prepare=sabotage.install, env=self.env)

    def _publish(self, messages):
        for topic, some in groupby(sorted(messages, key=topic_of), topic_of):
            self.site.put(topic, *some, partition=self.draw.randrange(6 if topic == "metering" else 1))
        time.sleep(0.002)  # so that the broker's clock puts what follows a request after it

    def _await(self, look, what):
        eventually(lambda: self._revive() or look(), f"{what}; the logs are in {self.site.folder}")

    def _spring(self, fault, messages):
        sabotage.arm(self.armed, fault)
        self._publish(messages)
        self._await(lambda: not self.armed.exists(), fault)

    def _inject(self, fault, messages):
        self._await(lambda: all(w.said("partitions.assigned") for w in self.workers.values()), "the workers")
        victim, delay = self.workers[self.draw.choice(("one", "two"))], self.draw.random() ** 3 / 3
        if fault == "rebalance":
            self._spring("stall-ahead-intake", messages)
            victim.terminate()
            victim.wait(PATIENCE)
        elif fault == "refuse-writes":
            self._refuse_writes(messages)
        elif fault.count("-") == 2:
            self._spring(fault, messages)
            if fault.startswith("freeze"):
                self._thaw_once_replaced()
        else:
            self._publish(messages)
            time.sleep(delay)
            if fault == "kill":
                victim.end()
            elif fault == "restart-broker":
                self.kafka.kill()
                self.kafka.start()
            else:
                self.postgres.crash()
                self.postgres.start()

    def _refuse_writes(self, messages):
        def failures():
            return sum(worker.text.count("violates check constraint") for worker in self.site.started)

        before = failures()
        with psycopg.connect(self.db, autocommit=True) as connection:
            connection.execute("ALTER TABLE stored_events ADD CONSTRAINT no_room CHECK (false) NOT VALID")
            self._publish(messages)
            self._await(lambda: failures() > before, "a failing write")
            connection.execute("ALTER TABLE stored_events DROP CONSTRAINT no_room")

    def _thaw_once_replaced(self):
        def stopped():
            flags = os.WSTOPPED | os.WNOHANG | os.WNOWAIT
            return [
                w for w in self.workers.values() if w.poll() is None and os.waitid(os.P_PID, w.pid, flags)
            ]

        (frozen,) = eventually(stopped)
        self._await(
            lambda: any(len(w.partitions) == 9 for w in self.workers.values() if w is not frozen),
            "a takeover",
        )
        frozen.thaw()

    def _wrong(self):
        wanted, published = expected(CASE), len(case(CASE)[0])
        with psycopg.connect(self.db) as connection:
            (stored,) = connection.execute("SELECT count(*) FROM receipts").fetchone()
        if stored != published:
            yield f"the store has {stored} of {published} messages"
        if statements(self.db) != wanted:
            yield "the statements are not those of an undisturbed run"
        if lines_of(self.site.read("ledger")) != lines_in(wanted):
            yield "invoicing does not have every line once"
        if self.site.read("rejected"):
            yield "a good record was rejected"
        self.site.command("follow", "--until-idle", "--db", mirror := self.armed.with_suffix(".mirror"))
        if statements(mirror) != wanted:
            yield "a mirror has other statements"
        yield from problems(self.db)
