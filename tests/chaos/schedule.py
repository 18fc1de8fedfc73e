"""One seeded schedule: a market is published to two workers while faults strike them, and then all
is checked.

The seed fixes the messages, their order and the faults. It cannot fix how the processes interleave.
At a documented halt the schedule does what the manual says, so every one must end with the
undisturbed statements.
"""

import json
import random
import re
import signal
import time
from collections import Counter
from contextlib import suppress
from itertools import groupby

from aiokafka import TopicPartition
from confluent_kafka import Producer

from consumers.monitor import summarize_store
from consumers.recovery.positions import StoredOffsets
from consumers.recovery.rollbacks import StoreProgress
from ledger.errors import DatabaseFailure
from ledger.store import receipts
from ledger.store.log import LATEST, Log
from tests.chaos.faults import (
    AT_A_FINAL_RUN,
    AT_ANY_TIME,
    DURING_INTAKE,
    FAULTS,
    ONLY_ASYNCHRONOUS,
    ONLY_SYNCHRONOUS,
)
from tests.consumers import sabotage
from tests.consumers.outside import (
    PATIENCE,
    eventually,
    expected,
    lines_in,
    lines_of,
    problems,
    statements,
    topic_of,
)
from tests.support import case, message, write_messages

CASE = "whole-market"
FINAL_RUNS, MOST_FAULTS = 6, 50
# The faults that cost little come more often. Starting a JVM costs the most.
_WEIGHTS = {
    **dict.fromkeys(("kill", "drop-broker-link", "drop-database-link", "clean-election"), 4),
    **{name: 3 for name in DURING_INTAKE if name.startswith(("kill-", "fail-"))},
    **dict.fromkeys(("hang-broker-link", "hang-database-link", "refuse-writes"), 2),
    "promotion-during-imports": 4,
    "restart-broker": 0.5,
    **{name: 0 for name in FAULTS if name.startswith("restart-everything")},
}
# Every schedule has each of these once, as far as it has room.
_CLUSTER_FAULTS = [
    name for name in FAULTS if re.search("election|promotion|link|everything|quota", name)
]


def has_synchronous_standby(seed):
    return seed % 3 == 0


def _steps(draw):
    """The case in small parts, shuffled and repeated as far as its requests allow."""
    sent = []
    for are_requests, group in groupby(case(CASE)[0], lambda each: topic_of(each) == "runs"):
        some, size = list(group), 1 if are_requests else 6
        if not are_requests:
            some += draw.sample(sent + some, 1 + len(some) // 5)
            draw.shuffle(some)
        sent += some
        yield from (
            (are_requests, some[start : start + size]) for start in range(0, len(some), size)
        )


def choose_faults(draw, count, is_synchronous):
    """Return the names of `count` faults: each cluster fault once, and the rest at random."""
    excluded = ONLY_ASYNCHRONOUS if is_synchronous else ONLY_SYNCHRONOUS

    def allowed(names):
        return [name for name in names if name not in excluded]

    cluster_faults = allowed(_CLUSTER_FAULTS)
    faults = draw.sample(cluster_faults, min(count, len(cluster_faults)))
    at_runs = min(FINAL_RUNS, count // 4) - sum(name in AT_A_FINAL_RUN for name in faults)
    faults += draw.sample(allowed(AT_A_FINAL_RUN), max(0, min(at_runs, count - len(faults))))
    others = allowed([*DURING_INTAKE, *AT_ANY_TIME])
    weights = [_WEIGHTS.get(name, 1) for name in others]
    return faults + draw.choices(others, weights, k=count - len(faults))


class Schedule:
    TIMEOUT = 2  # seconds, in place of each of the service's own

    def __init__(self, seed, folder, kafka, postgres, split_commit=False):
        self.draw, self.kafka, self.postgres = random.Random(seed), kafka, postgres
        self.site = kafka.site(folder)
        postgres.set_synchronous(has_synchronous_standby(seed))
        self.db, linked = postgres.new_database()
        limits = f"-c%20idle_in_transaction_session_timeout%3D{self.TIMEOUT}s"
        limits += f"%20-c%20lock_timeout%3D{self.TIMEOUT}s"
        timeouts = f"answer_timeout={self.TIMEOUT}&connect_timeout={self.TIMEOUT}"
        self._linked = f"{linked}?options={limits}&{timeouts}"
        self.db += "?target_session_attrs=read-write"
        self.armed = folder / f"{self.site.prefix}armed"
        self.env = {
            "SABOTAGE": str(self.armed),
            "SABOTAGE_SPLIT": "1" * split_commit,
            "WESM_KAFKA_TIMEOUT": str(self.TIMEOUT + 1),
            "WESM_KAFKA_SESSION_TIMEOUT": str(self.TIMEOUT),
        }
        self.partitions = [("metering", number) for number in range(6)]
        self.partitions += [(topic, 0) for topic in ("reference", "claims", "runs", "ledger")]
        self.workers, self.struck, self.seconds = {}, Counter(), Counter()
        self.documented = set()  # the halts that the faults so far may cause
        self.resumed = Counter()
        self._imports = {}  # the process that imported each extra message, by the message's id
        self._ends, self._invoiced, self._log = {}, [], None
        quick = {
            "linger.ms": 0,
            "topic.metadata.refresh.fast.interval.ms": 50,
            "reconnect.backoff.max.ms": 200,
        }
        self._producer = Producer(self.site.options | quick | {"request.timeout.ms": 3000})

    def run(self, faults):
        """Publish the case under the named faults, and return what is wrong afterwards."""
        steps = list(_steps(self.draw))
        plan = self._plan(steps, faults)
        try:
            self.site.command("run", "--until-idle", "--db", self.db)  # makes the topics
            for n, (_, messages) in enumerate(steps):
                if not (fault := plan.get(n)):
                    self.publish(messages)
                    continue
                self.wait(
                    lambda: all(w.said("partitions.assigned") for w in self.workers.values()),
                    "the workers",
                )
                began = time.monotonic()
                FAULTS[fault](self, messages)
                self.struck[fault] += 1
                self.seconds[fault] += time.monotonic() - began
            self.await_idle()
            self.kafka.await_in_sync(self.site)
            return list(self._wrong())
        finally:
            self.site.close()
            self._clear_away()

    def _clear_away(self):
        """Or each schedule would slow the brokers and the standby for those after it."""
        for topic in (*dict(self.partitions), "rejected"):
            self.site.delete(topic)
        self.postgres.primary.drop_database(self.db)

    def _plan(self, steps, faults):
        finals = [
            n for n, (asks, some) in enumerate(steps) if asks and some[0]["data"]["run"] == "final"
        ]
        others = [n for n, (asks, _) in enumerate(steps) if not asks]
        self.draw.shuffle(finals)
        self.draw.shuffle(others)
        plan = {finals.pop(): fault for fault in faults if fault in AT_A_FINAL_RUN}
        for fault in (fault for fault in faults if fault not in AT_A_FINAL_RUN):
            at_a_run = finals and fault in AT_ANY_TIME and self.draw.random() < 0.3
            plan[(finals if at_a_run else others).pop()] = fault
        return plan

    def publish(self, messages, partition=None):
        """As a careful publisher does: with acks=all, and each request saying what came
        before it.
        """
        failures = []

        def delivered(error, record):
            failures.extend([error] if error else [])
            self._ends[f"{record.topic()}/{record.partition()}"] = (record.offset() or 0) + 1

        for each in messages:
            topic = topic_of(each)
            number = self.draw.randrange(6) if topic == "metering" and partition is None else 0
            names = (f"{self.site.prefix}{name}/{n}" for name, n in self.partitions[:-1])
            cut = (
                {"wesm-cut": json.dumps({n: self._ends.get(n, 0) for n in names})}
                if topic == "runs"
                else {}
            )
            self._producer.produce(
                self.site.prefix + topic,
                json.dumps(each),
                partition=number,
                headers=cut,
                on_delivery=delivered,
            )
        assert not self._producer.flush(PATIENCE) and not failures, failures

    def start_import(self):
        """Start `wesm-ledger import` on a message that changes no statement and is not on Kafka."""
        extra = message("readings.recorded", f"extra-{len(self._imports)}", rows=[])
        file = write_messages(self.site.folder / f"{self.site.prefix}{extra['id']}.jsonl", [extra])
        process = self.site.start("import", file, "--db", self.db, program="wesm-ledger")
        self._imports[extra["id"]] = process
        return process

    def some_worker(self):
        return self.workers[self.draw.choice(("one", "two"))]

    def wait(self, look, what):
        eventually(
            lambda: self.supervise() or look(), f"{what}; the logs are in {self.site.folder}"
        )

    def supervise(self):
        """Start each worker that is not running, after resuming from its halt if it had one."""
        for name in ("one", "two"):
            if (worker := self.workers.get(name)) and worker.poll() is None:
                continue
            if worker and worker.poll() not in (0, -signal.SIGKILL):
                self._resume(worker)
            flags = "--db", self._linked, "--worker", name
            self.workers[name] = self.site.start(
                "run", *flags, prepare=sabotage.install, env=self.env
            )

    def _resume(self, worker):
        halts = worker.said("stopped")
        kind = halts[0].get("values", {}).get("resume") if halts else None
        assert kind in self.documented, (
            f"an unexpected halt in {worker.file}: {worker.text[-2000:]}"
        )
        operator = self.site.start("resume", kind, "--db", self.db)
        if operator.wait(PATIENCE):  # the other worker's halt was the same one
            assert "has no halt" in operator.text, operator.text
        else:
            self.resumed[kind] += 1

    def await_resumed(self, stop):
        before = self.resumed[stop]
        self.wait(lambda: self.resumed[stop] > before, f"the halt `{stop}`")

    def _look(self, at):
        """Over one connection while that lasts, since a new one for each look would load the
        machine.
        """
        if self._log:
            with suppress(DatabaseFailure):
                return at(self._log)
            self._log.db.close()
        self._log = Log.open(self.db, read_only=True)
        return at(self._log)

    def position(self):
        return self._look(lambda log: log.head().position)

    def position_told(self):
        """The furthest position of the store that the workers have told their group of."""
        notes = filter(
            None,
            (
                StoreProgress.from_commit_metadata(each.metadata or "")
                for each in self.site.group_offsets(self.db)
            ),
        )
        latest = max(notes, key=lambda note: note.recorded, default=None)
        return latest.position if latest else 0

    def await_stored(self):
        def is_stored(log):
            marks = StoredOffsets(log, map(_partition, self._ends)).read(log)
            return all(marks[_partition(name)] >= end for name, end in self._ends.items())

        self.wait(lambda: self._look(is_stored), "the messages to be stored")

    def await_idle(self):
        def is_idle(log):
            summary = summarize_store(log)
            return not (summary.queued_runs or summary.unsent_events)

        self.await_stored()
        self.wait(lambda: self._look(is_idle), "the runs to be published")

    def invoice(self):
        """Invoicing keeps whatever it has once read, even if Kafka then loses it."""
        self._invoiced += self.site.read("ledger")

    def _wrong(self):
        wanted, published = expected(CASE), len(case(CASE)[0])
        batches = self._look(lambda log: list(receipts.batches_backwards(log, LATEST)))
        imported = self._look(lambda log: receipts.find(log, "test", list(self._imports)))
        for message_id, process in self._imports.items():
            if process.poll() == 0 and message_id not in imported:
                yield f"the import of {message_id} was acknowledged and then lost"
        stored = sum(len(batch.senders.ids) - len(batch.repeats) for batch in batches)
        if stored - len(imported) != published:
            yield f"the store has {stored - len(imported)} of {published} messages"
        if statements(self.db) != wanted:
            yield "the statements are not those of an undisturbed run"
        self.invoice()
        # `lines_of` also fails on two versions of an event.
        if lines_of(self._invoiced) != lines_in(wanted):
            yield "invoicing does not have every line once"
        if self.site.read("rejected"):
            yield "a good record was rejected"
        self.site.command(
            "follow", "--until-idle", "--db", mirror := self.armed.with_suffix(".mirror")
        )
        if statements(mirror) != wanted:
            yield "a mirror has other statements"
        yield from problems(self.db)


def _partition(name):
    topic, _, number = name.rpartition("/")
    return TopicPartition(topic, int(number))
