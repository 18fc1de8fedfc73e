"""The faults. Each publishes the messages of its step, and disturbs the service meanwhile."""

import time

import psycopg

from ledger.api import Ledger
from tests.consumers import sabotage
from tests.consumers.outside import PATIENCE, eventually, topic_of
from tests.support import write_messages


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
        link.mend()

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


def promote_losing_an_import(schedule, messages):
    """What the standby lacks was not on Kafka, so the service must stop until it is imported again."""

    def import_them():
        with Ledger(schedule.db) as ledger:
            return ledger.import_files(
                write_messages(schedule.armed.with_suffix(".jsonl"), messages)
            )

    schedule.await_idle()
    schedule.documented.add("rewound")
    with schedule.postgres.losing():
        before = schedule.position()
        import_them()
        is_lost = schedule.position() > before
        schedule.wait(
            lambda: not is_lost or schedule.position_told() > before, "the workers to see it"
        )
    if (
        is_lost
    ):  # first, since there is rightly no stop if the import is repeated before a worker looks
        schedule.await_resumed("rewound")
    import_them()
    schedule.publish(messages)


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
    "promotion-losing-an-import": promote_losing_an_import,
}
AT_ANY_TIME = {
    "kill": _then(kill),
    "restart-broker": _then(restart_broker),
    "freeze-broker": _then(freeze_broker),
    "clean-election": _then(change_leaders),
    "restart-database": _then(restart_database),
    "promotion": _then(lambda schedule: schedule.postgres.switch_over()),
    **{f"{how}-broker-link": _link_fails(_to_brokers, how) for how in ("hang", "drop")},
    **{f"{how}-database-link": _link_fails(_to_primary, how) for how in ("hang", "drop")},
}
FAULTS = AT_A_FINAL_RUN | DURING_INTAKE | AT_ANY_TIME
