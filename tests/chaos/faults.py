"""The faults. Each publishes the messages of its step, and disturbs the service meanwhile."""

import time

import psycopg

from tests.consumers import sabotage
from tests.consumers.outside import PATIENCE, eventually, import_into, topic_of


def sabotaged(name):
    def fault(schedule, messages):
        sabotage.arm(schedule.armed, name)
        schedule.publish(messages)
        schedule.wait(lambda: not schedule.armed.exists(), name)
        if name.startswith("freeze"):
            _thaw_once_replaced(schedule)

    return fault


def _thaw_once_replaced(schedule):
    mark = schedule.armed.with_suffix(".frozen")
    pid = int(eventually(lambda: mark.exists() and mark.read_text()))
    mark.unlink()
    (frozen,) = (worker for worker in schedule.workers.values() if worker.pid == pid)
    schedule.wait(
        lambda: any(len(w.partitions) == 9 for w in schedule.workers.values() if w is not frozen),
        "a takeover",
    )
    frozen.thaw()


def _then(strike):
    """A fault that comes at a random moment after the messages."""

    def fault(schedule, messages):
        schedule.publish(messages)
        time.sleep(schedule.draw.random() ** 3 / 3)
        strike(schedule)

    return fault


def kill(schedule):
    schedule.some_worker().end()


def rebalance(schedule, messages):
    sabotaged("stall-ahead-intake")(schedule, messages)
    (worker := schedule.some_worker()).terminate()
    worker.wait(PATIENCE)


def refuse_writes(schedule, messages):
    def failures():
        return sum(
            worker.text.count("violates check constraint") for worker in schedule.site.started
        )

    before = failures()
    with psycopg.connect(schedule.db, autocommit=True) as connection:
        connection.execute(
            "ALTER TABLE stored_events ADD CONSTRAINT no_room CHECK (false) NOT VALID"
        )
        schedule.publish(messages)
        schedule.wait(lambda: failures() > before, "a failing write")
        connection.execute("ALTER TABLE stored_events DROP CONSTRAINT no_room")


def restart_broker(schedule):
    """The schedule goes on with two brokers while it starts."""
    schedule.kafka.await_in_sync(schedule.site)
    broker = schedule.kafka.brokers[schedule.draw.choice((1, 2, 3))]
    broker.kill()
    broker.launch()


def restart_database(schedule):
    schedule.postgres.primary.crash()
    schedule.postgres.primary.start()


def change_leaders(schedule):
    schedule.kafka.await_in_sync(schedule.site)
    for topic, partition in schedule.draw.sample(schedule.partitions, 3):
        others = {1, 2, 3} - {schedule.site.layout(topic, partition).leader}
        schedule.kafka.lead(schedule.site, topic, partition, schedule.draw.choice(sorted(others)))


def freeze_broker(schedule):
    schedule.kafka.await_in_sync(schedule.site)
    schedule.kafka.freeze(id := schedule.draw.choice((1, 2, 3)))
    schedule.kafka.thaw(id)


def _link_fails(links_of, how):
    def fault(schedule, messages):
        link = schedule.draw.choice(links_of(schedule))
        schedule.publish(messages)
        time.sleep(schedule.draw.random() ** 3 / 3)
        getattr(link, how)()
        # A hang is sometimes longer than the service waits, and then what was sent arrives late.
        time.sleep(schedule.draw.choice((0.3, 1, schedule.TIMEOUT + 0.5)) if how == "hang" else 0.3)
        link.restore()

    return fault


def _to_brokers(schedule):
    return list(schedule.kafka.links.values())


def _to_primary(schedule):
    return [schedule.postgres.links[schedule.postgres.primary.port]]


def lose_records(schedule, messages):
    """The workers read what Kafka then loses, and the publisher sends it again."""
    topic = topic_of(messages[0])
    lost = [each for each in messages if topic_of(each) == topic]
    schedule.await_idle()
    schedule.documented.add("recreated")
    with schedule.kafka.losing(schedule.site, topic):
        schedule.publish(lost, partition=0)
        schedule.await_stored()
    schedule.publish(lost[::-1], partition=0)
    schedule.publish(messages)
    schedule.await_resumed("recreated")


def lose_statement(schedule, messages):
    """Invoicing reads a statement that Kafka then loses."""
    schedule.await_idle()
    schedule.documented.add("recreated")
    with schedule.kafka.losing(schedule.site, "ledger", spare="runs"):
        schedule.publish(messages)
        schedule.await_idle()
        schedule.invoice()
    schedule.await_resumed("recreated")


def promote_with_loss(schedule, messages):
    schedule.await_idle()
    with schedule.postgres.losing():
        schedule.publish(messages)
        schedule.await_stored()
        if topic_of(messages[0]) == "runs":
            schedule.await_idle()


def _losing_an_import(*, restart_brokers):
    """The standby lacks an import, which is not on Kafka, so the service must halt.

    With `restart_brokers`, the workers and every Kafka node die too, as in a power cut. Only the
    group's offsets then show the rollback, and the workers start while the brokers are loading
    them.
    """

    def fault(schedule, messages):
        def import_them():
            import_into(schedule.db, schedule.site.folder, *messages)

        schedule.await_idle()
        schedule.documented.add("rewound")
        with schedule.postgres.losing():
            before = schedule.position()
            import_them()
            is_lost = schedule.position() > before
            if is_lost:
                schedule.wait(lambda: schedule.position_told() > before, "the workers to see it")
            if restart_brokers:
                _kill_workers_and_kafka(schedule)
        if restart_brokers:
            _start_kafka(schedule)
        # This comes first, since there is rightly no halt once the import has been repeated.
        if is_lost:
            schedule.await_resumed("rewound")
        import_them()
        schedule.publish(messages)

    return fault


def _kill_workers_and_kafka(schedule):
    for worker in schedule.workers.values():
        worker.end()
    for node in schedule.kafka.nodes:
        node.kill()


def _start_kafka(schedule):
    """Start every node, with the workers already trying to connect."""
    for node in schedule.kafka.nodes:
        node.launch()
    schedule.supervise()
    schedule.kafka.await_start()
    schedule.kafka.await_in_sync(schedule.site)


def restart_everything(schedule):
    """The workers, the brokers, the controller and both databases die together, and start again."""
    databases = (schedule.postgres.primary, schedule.postgres.standby)
    _kill_workers_and_kafka(schedule)
    for database in databases:
        database.crash()
    for database in databases:
        database.start()
    _start_kafka(schedule)


def throttle(schedule, messages):
    """A quota lets the workers read and write so little that a broker delays their fetches."""

    def is_throttled():
        return any(worker.said("kafka.throttled") for worker in schedule.workers.values())

    schedule.kafka.await_in_sync(schedule.site)
    with schedule.kafka.brokers[1].quota(consumer_byte_rate=1000, producer_byte_rate=20_000):
        schedule.publish(messages)
        schedule.wait(is_throttled, "a throttled fetch")
        time.sleep(schedule.draw.uniform(0, 2 * schedule.TIMEOUT))


def promote_during_imports(schedule, messages):
    """The primary dies after one import, and during another that its standby never receives.

    With a synchronous standby, the second import is not acknowledged, and the first is not lost.
    """
    assert schedule.postgres.is_synchronous, "this fault needs a seed with a synchronous standby"
    schedule.publish(messages)
    first = schedule.start_import()
    assert first.wait(PATIENCE) == 0, first.text
    with schedule.postgres.losing(catch_up=False):
        second = schedule.start_import()
        schedule.wait(
            lambda: second.poll() is not None or schedule.postgres.is_waiting_for_standby(),
            "a commit to wait for the standby",
        )
        time.sleep(schedule.draw.uniform(0, 2 * schedule.TIMEOUT))
    second.wait(PATIENCE)


AT_A_FINAL_RUN = {
    **{
        name: sabotaged(name)
        for name in (
            *(
                f"kill-{moment}-{work}"
                for moment in ("before", "after")
                for work in ("run", "relay")
            ),
            *("fail-before-run", "fail-after-run", "fail-before-relay", "freeze-before-relay"),
        )
    },
    "unclean-election-of-ledger": lose_statement,
    "promotion-losing-a-statement": promote_with_loss,
}
DURING_INTAKE = {
    **{
        name: sabotaged(name)
        for name in (
            *(
                f"{action}-{moment}-intake"
                for action in ("kill", "fail")
                for moment in ("before", "after")
            ),
            *("freeze-ahead-intake", "freeze-before-intake"),
        )
    },
    "rebalance": rebalance,
    "refuse-writes": refuse_writes,
    "unclean-election": lose_records,
    "promotion-losing-a-batch": promote_with_loss,
    "promotion-losing-an-import": _losing_an_import(restart_brokers=False),
    "restart-everything-losing-an-import": _losing_an_import(restart_brokers=True),
    "promotion-during-imports": promote_during_imports,
}
AT_ANY_TIME = {
    "kill": _then(kill),
    "restart-broker": _then(restart_broker),
    "freeze-broker": _then(freeze_broker),
    "clean-election": _then(change_leaders),
    "restart-database": _then(restart_database),
    "restart-everything": _then(restart_everything),
    "quota": throttle,
    "promotion": _then(lambda schedule: schedule.postgres.switch_over()),
    **{f"{how}-broker-link": _link_fails(_to_brokers, how) for how in ("hang", "drop")},
    **{f"{how}-database-link": _link_fails(_to_primary, how) for how in ("hang", "drop")},
}
FAULTS = AT_A_FINAL_RUN | DURING_INTAKE | AT_ANY_TIME
ONLY_SYNCHRONOUS = {"promotion-during-imports"}
ONLY_ASYNCHRONOUS = {name for name in FAULTS if "-losing-" in name}
