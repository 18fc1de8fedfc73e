"""The world around the service: other people's Kafka clients, and the service as a process."""

import json
import sqlite3
import time
from contextlib import closing, suppress
from functools import cached_property
from types import SimpleNamespace
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener
from uuid import uuid4

from confluent_kafka import (
    Consumer,
    ConsumerGroupTopicPartitions,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
)

from consumers.app import KafkaService
from consumers.intake.follower import Follower
from consumers.intake.worker import Worker
from consumers.kafka.settings import KafkaSettings
from consumers.resume import resume
from consumers.send import send
from ledger.api import Ledger
from ledger.errors import LedgerError
from ledger.messages.inbound import parse
from ledger.messages.origin import Origin, Record
from ledger.store.backup import back_up, restore
from ledger.store.log import Log
from tests.consumers.forking import Forked
from tests.support import case, figures, write_messages

PATIENCE = 120  # seconds; it only bounds a test that has already failed
LINE_TYPES = {
    "wesm.rebate.deducted",
    "wesm.interest.accrued",
    "wesm.installment.billed",
    "wesm.line.posted",
}
_TOPICS = {  # by the type's second word, from the contract
    "reference": "participant resource pool tbill tax_status settings intervention",
    "metering": "readings prices contracts flows dispatch surplus",
    "claims": "compensation claim payment",
    "runs": "settlement finding",
}


def eventually(look, what="the condition", pause=0.03):
    """The first true result of a call."""
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return found


def logged(text, event):
    """Return the entries for one event in the text of a log, ignoring an unfinished last line."""
    entries = [json.loads(line) for line in text.split("\n")[:-1] if line.startswith("{")]
    return [entry for entry in entries if entry["event"] == event]


def codes_in(entries):
    """Return the code of each log entry, or of each row that `doctor` prints as JSON."""
    return [entry["code"] for entry in entries]


def topic_of(message):
    return next(
        topic for topic, words in _TOPICS.items() if message["type"].split(".")[1] in words.split()
    )


def expected(name):
    """A case's final statements, in the form of `statements`."""
    return {period: figures(statement) for period, statement in case(name)[1].items()}


def statements(db):
    with Ledger(db, read_only=True) as ledger:
        return {row["period"]: figures(ledger.statement(row["period"])) for row in ledger.pool()}


def problems(db):
    with Ledger(db, read_only=True) as ledger:
        return ledger.verify()["problems"]


def status(db):
    with Ledger(db, read_only=True) as ledger:
        return ledger.status()


def copied(source, target):
    """A store as if restored later from a backup taken now."""
    with Log.open(source) as log:
        back_up(log, file := target.with_suffix(".backup"), lambda *_: None)
    with Log.open(str(file)) as backup, Log.open(str(target), create=True) as log:
        restore(backup, log, lambda *_: None)
    return str(target)


def overwrite_store(source, target):
    """Replace the content of one SQLite store with another's, even while it is in use."""
    with (
        closing(sqlite3.connect(source)) as reader,
        closing(sqlite3.connect(target, timeout=PATIENCE)) as writer,
    ):
        reader.backup(writer)


def import_into(db, folder, *messages):
    with Ledger(db, create=True) as ledger:
        ledger.import_files(write_messages(folder / "imported.jsonl", messages))


async def lose_an_import(site, sqlite):
    """Roll a store back past an imported revision that a worker saw, then request a final run."""
    messages = case("pool")[0]
    site.publish(*messages[:7])
    await site.catch_up(sqlite)
    overwrite_store(sqlite, earlier := site.folder / "earlier.db")
    import_into(sqlite, site.folder, messages[12])
    await site.catch_up(sqlite)
    overwrite_store(earlier, sqlite)
    site.publish(messages[7])


def actions(db):
    with Log.open(db) as log:
        return [row.body.action for row in log.stream("operator")]


def lines_of(events):
    """What invoicing has once it drops repeated ids: the lines of each issued statement, as
    `figures` sorts them.
    """
    first = {}
    for event in events:
        assert first.setdefault(event["id"], event)["data"] == event["data"], (
            f"{event['id']} changed"
        )
    pending, issued = [], {}
    for event in first.values():
        if event["type"] in LINE_TYPES:
            pending.append(dict(event["data"]))
        elif event["type"] == "wesm.statement.issued":
            period = event["data"]["period"]
            assert [line.pop("period") for line in pending] == [period] * event["data"]["lines"]
            issued[period], pending = sorted(pending, key=lambda line: sorted(line.items())), []
    assert not pending
    return issued


def lines_in(statements):
    return {period: statement["lines"] for period, statement in statements.items()}


def fetch(port, path, method="GET"):
    """The status and text of a monitoring page, or nothing if no one listens."""
    try:
        with build_opener(ProxyHandler({})).open(
            Request(f"http://127.0.0.1:{port}{path}", method=method), timeout=30
        ) as answer:
            return answer.status, answer.read().decode()
    except HTTPError as answer:
        return answer.code, answer.read().decode()
    except OSError:
        return None, ""


class Running(Forked):
    """A command in the background, with its log in a file."""

    @property
    def text(self):
        return self.file.read_text()

    def said(self, event):
        return logged(self.text, event)

    def until(self, event, times=1):
        """Wait until it has logged an event so many times, and give the last."""

        def enough():
            ended = self.poll() is not None
            found = self.said(event)
            assert len(found) >= times or not ended, self.text
            return found[times - 1 :]

        return eventually(enough, f"{event} in {self.file}")[-1]

    @property
    def partitions(self):
        return {
            name for entry in self.said("partitions.assigned")[-1:] for name in entry["partitions"]
        }

    def end(self):
        self.kill()
        self.wait()


def sharing(*workers):
    """Wait until the workers have divided the nine partitions among themselves."""

    def divided():
        shares = [worker.partitions for worker in workers]
        return all(shares) and sum(map(len, shares)) == len(set().union(*shares)) == 9

    eventually(divided, "a rebalance")


class Site:
    """One deployment's topics on a broker, under a prefix of their own."""

    def __init__(self, address, folder, prefix=None, service_address=None):
        self.address, self.folder, self.prefix = address, folder, prefix or f"t{uuid4().hex[:8]}."
        self.kafka = KafkaSettings(service_address or address, self.prefix)
        self.flags = ["--kafka", self.kafka.servers, "--topic-prefix", self.prefix]
        self.options = {"bootstrap.servers": address, "log_level": 0}
        self.started = []

    def close(self):
        for process in self.started:
            process.end()
        for process in self.started:
            assert "Traceback" not in process.text, process.text

    @cached_property
    def admin(self):
        return AdminClient(self.options)

    def partitions(self, topic):
        found = self.admin.list_topics(timeout=PATIENCE).topics.get(self.prefix + topic)
        return len(found.partitions) if found else 0

    def create(self, *topics, partitions=1, replicas=1, config=None):
        wanted = [
            NewTopic(self.prefix + topic, partitions, replicas, config=config or {})
            for topic in topics
        ]
        for future in self.admin.create_topics(wanted).values():
            future.result(PATIENCE)
        eventually(lambda: all(map(self.partitions, topics)))

    def delete(self, topic):
        self.admin.delete_topics([self.prefix + topic])[self.prefix + topic].result(PATIENCE)

    def configure(self, topic, settings):
        entries = [
            ConfigEntry(*each, incremental_operation=AlterConfigOpType.SET)
            for each in settings.items()
        ]
        wanted = ConfigResource("topic", self.prefix + topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([wanted])[wanted].result(PATIENCE)
        eventually(lambda: self.settings(topic).items() >= settings.items())

    def settings(self, topic):
        (found,) = self.admin.describe_configs(
            [ConfigResource("topic", self.prefix + topic)]
        ).values()
        return {name: entry.value for name, entry in found.result(PATIENCE).items()}

    def layout(self, topic, partition=0):
        """A partition's `leader`, `replicas` and `isrs`."""
        return (
            self.admin.list_topics(timeout=PATIENCE)
            .topics[self.prefix + topic]
            .partitions[partition]
        )

    def put(self, topic, *values, partition=0, producer=None, **record):
        """Publish bytes, tombstones or messages, and wait for the broker to acknowledge them."""
        options = {
            "linger.ms": 0,
            "enable.idempotence": False,
            "max.in.flight": 1,
            "topic.metadata.refresh.fast.interval.ms": 10,
            "message.max.bytes": 10**8,
        }
        client, failures = Producer(self.options | options | (producer or {})), []
        for value in values:
            data = json.dumps(value).encode() if isinstance(value, dict) else value
            client.produce(
                self.prefix + topic,
                data,
                partition=partition,
                on_delivery=lambda e, _: failures.append(e),
                **record,
            )
        client.flush(PATIENCE)
        assert failures == [None] * len(values)

    def publish(self, *messages):
        """Each on its own topic, with the requests last."""
        for topic in _TOPICS:
            if some := [message for message in messages if topic_of(message) == topic]:
                if not self.partitions(topic):
                    self.create(topic)
                self.put(topic, *some)

    def read(self, topic):
        """Every event on a topic's first partition."""
        return [json.loads(record.value()) for record in self.records(topic)]

    def group(self, db):
        with Log.open(db, read_only=True) as log:
            return f"{self.prefix}store-{log.meta('group')}"

    def group_offsets(self, db):
        """What Kafka's own tools show. Nothing while there is no store or no coordinator."""
        with suppress(LedgerError, KafkaException):
            group = ConsumerGroupTopicPartitions(self.group(db))
            admin = AdminClient(
                self.options
            )  # one that has lived through elections may wait on an old coordinator
            (answer,) = admin.list_consumer_group_offsets([group], request_timeout=5).values()
            return answer.result(PATIENCE).topic_partitions
        return []

    def committed(self, db):
        return {
            f"{p.topic.removeprefix(self.prefix)}/{p.partition}": p.offset
            for p in self.group_offsets(db)
        }

    def records(self, topic, count=None):
        consumer = Consumer(
            self.options
            | {"group.id": uuid4().hex, "enable.auto.commit": False, "fetch.wait.max.ms": 10}
        )
        start, end = consumer.get_watermark_offsets(
            TopicPartition(self.prefix + topic, 0), PATIENCE
        )
        consumer.assign([TopicPartition(self.prefix + topic, 0, start)])
        records = consumer.consume(count, PATIENCE) if (count := count or end - start) else []
        consumer.close()
        assert len(records) == count
        return records

    def command(self, *arguments, status=0, **options):
        done = self.start(*arguments, **options)
        assert done.wait(PATIENCE) == status, done.text
        return SimpleNamespace(stdout=done.output, stderr=done.text)

    def doctor(self, db, status=1, **options):
        """Run `wesm-kafka doctor`, and return the problems that it reports."""
        done = self.command("doctor", "--db", db, "--format", "json", status=status, **options)
        return json.loads(done.stdout)

    def clerk(self, *arguments, **options):
        return self.command(*arguments, program="wesm-ledger", **options)

    def start(self, *arguments, program="wesm-kafka", **options):
        flags = self.flags if program == "wesm-kafka" else ()
        file = self.folder / f"{self.prefix}{len(self.started)}.log"
        self.started.append(Running(file, *arguments, *flags, program=program, **options))
        return self.started[-1]

    async def send(self, *messages):
        """`wesm-kafka send` in this process. Each request then sees just what comes before it."""
        records = [Record(json.dumps(each).encode(), Origin("test")) for each in messages]
        sent = await send(self.kafka, parse(records))
        assert not sent.refusals

    async def catch_up(self, db, kind=Worker):
        """`run --until-idle` in this process, which saves a second of start-up."""
        await KafkaService(kind, db, self.kafka, until_idle=True).serve()

    async def serve(self, db):
        """Run a worker in this process until the task is cancelled."""
        await KafkaService(Worker, db, self.kafka).serve()

    async def resume(self, stop, db):
        return await resume(db, self.kafka, stop)

    async def follow(self, db):
        await self.catch_up(db, Follower)
