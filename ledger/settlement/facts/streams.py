"""The names of the streams in which facts are filed."""

from ledger.messages.facts import Fact


def shelf_of(kind: type[Fact], shelf: str = "") -> str:
    return f"fact/{kind.TYPE.removeprefix('wesm.')}/{shelf}"
