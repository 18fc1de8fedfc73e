"""The parts that the notices about facts and about interval rows have in common."""

from collections.abc import Iterable, Sequence
from shlex import quote

from ledger.diagnostics import Diagnostic, Value, plural
from ledger.settlement.facts.fact_resolution import retract_command
from ledger.settlement.facts.facts import Facts
from ledger.store import receipts
from ledger.store.receipts import TABLE_SOURCES, Sender

# The codes of the notices. They are public, as labels of a metric and in the service's log.
CONFLICT = "tie"
REPLACED_NOTHING = "replaced_nothing"
LEFT_IN_EFFECT = "left_standing"
SETTING_RESET = "setting_reset"

# Further notices with the same code and message type are summarised in one.
_MAX_SIMILAR_NOTICES = 20
# The summary names this many of the messages that it stands for.
_MAX_OMITTED_NAMED = 10


def notice_values(
    facts: Facts, message_receipts: Sequence[int], periods: Iterable[str]
) -> dict[str, Value]:
    """Return the values that every notice has.

    Args:
        message_receipts: The new message's receipt, then those of the earlier messages concerned.
        periods: The billing periods affected, if the messages are about any in particular.
    """
    return {
        "receipts": [str(receipt) for receipt in message_receipts],
        "ids": [facts.senders[receipt].id for receipt in message_receipts],
        "periods": sorted(set(periods)),
    }


def receipts_of(notice: Diagnostic) -> list[int]:
    """Return the receipts of the messages that a notice is about, with the new message first."""
    return [int(receipt) for receipt in _list_value(notice, "receipts")]


def periods_of(notice: Diagnostic) -> list[str]:
    """Return the billing periods that a notice is about, which may be none."""
    return _list_value(notice, "periods")


def _list_value(notice: Diagnostic, name: str) -> list[str]:
    value = notice.values[name]
    assert isinstance(value, list)
    return value


def limit_notices(facts: Facts, notices: list[Diagnostic], message_type: str) -> list[Diagnostic]:
    """Keep the first of some notices with one code, and replace the rest with a summary."""
    omitted = notices[_MAX_SIMILAR_NOTICES:]
    if not omitted:
        return notices
    new_receipts = [receipts_of(notice)[0] for notice in omitted]
    periods = [period for notice in omitted for period in periods_of(notice)]
    named = [str(facts.senders[receipt]) for receipt in new_receipts[:_MAX_OMITTED_NAMED]]
    summary = Diagnostic(
        omitted[0].code,
        f"the same problem affects {plural(len(omitted), f'more {message_type} message')}",
        detail=f"The list continues with {', '.join(named)}.",
        hint="retract any wrong message with `wesm-ledger retract SOURCE ID`",
        values=notice_values(facts, new_receipts, periods) | {"omitted": len(omitted)},
    )
    return [*notices[:_MAX_SIMILAR_NOTICES], summary]


def is_table(sender: Sender) -> bool:
    """Return whether a message was made from a table in a file."""
    return sender.source in TABLE_SOURCES


def replace_command(new: Sender, revision: int, earlier: Sender) -> str:
    """Return the commands that remove an earlier message which the new one is meant to replace.

    A table that is imported again with the same revision is a duplicate, so `--replace` then only
    retracts the earlier table.
    """
    is_imported_table = is_table(new) and not new.origin.topic
    if not (is_imported_table and is_table(earlier)):
        return retract_command(earlier)
    revision_flag = f" --revision {revision}" if revision else ""
    file = quote(new.origin.place)
    import_again = f"`wesm-ledger import {file}{revision_flag} --replace {quote(earlier.id)}`"
    return (
        f"{import_again} (withdraws the whole earlier table)"
        f" or {retract_command(earlier)} (withdraws only that message)"
    )


def came_with_a_retraction(facts: Facts, receipt: int) -> bool:
    """Return whether an earlier message was retracted in this message's commit or an adjacent one.

    `import --replace` does that, and it shows that the sender has dealt with the earlier message.
    """
    if not facts.retracted:
        return False
    first, last = receipts.find_nearby_receipts(facts.log, receipt)
    return any(
        target < receipt and first <= retraction <= last
        for target, retraction in facts.retracted.items()
    )
