"""What is said about a correction that may not do what its sender meant."""

from shlex import quote
from typing import Literal

from msgspec import Struct

from ledger.settlement.facts.facts import Facts
from ledger.store import receipts
from ledger.store.receipts import TABLE_SOURCES, Sender

MOST_OF_A_KIND = 20  # notices about one type of message; the rest are counted in one more

Kind = Literal["replaced_nothing", "left_standing", "setting_reset", "tie"]


class Notice(Struct, frozen=True):
    kind: Kind
    text: str  # ends with the remedy
    receipts: list[int]  # the new message's first, then those of the earlier ones that it concerns
    periods: list[str]  # empty if the messages are about no period in particular


def retract_command(sender: Sender) -> str:
    return f"`wesm-ledger retract {quote(sender.source)} {quote(sender.id)}`"


def withdraw_command(new: Sender, revision: int, earlier: Sender) -> str:
    """With the same revision a table is a repeat, so importing it again only retracts the earlier one."""
    if new.source not in TABLE_SOURCES or earlier.source not in TABLE_SOURCES or new.origin.topic:
        return retract_command(earlier)
    flag = f" --revision {revision}" if revision else ""
    replace = f"`wesm-ledger import {quote(new.origin.place)}{flag} --replace {quote(earlier.id)}`"
    return f"{replace} (for all of that table) or {retract_command(earlier)}"


def the_rest(kind: Kind, numbers: list[int], type: str, periods: list[str]) -> Notice:
    text = f"the same goes for {len(numbers):,} more {type} messages; `wesm-ledger retract` withdraws any of them"
    return Notice(kind, text, numbers, periods)


def came_with_a_retraction(facts: Facts, receipt: int) -> bool:
    """Whether an earlier message was retracted in the same commit, or the one before or after, as `--replace` does."""
    if not facts.retracted:
        return False
    first, last = receipts.around(facts.log, receipt)
    return any(named < receipt and first <= by <= last for named, by in facts.retracted.items())
