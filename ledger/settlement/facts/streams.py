"""The names of the streams in which facts are filed."""

from ledger.messages.facts import Fact


def fact_stream(kind: type[Fact], key: str = "") -> str:
    return f"fact/{kind.TYPE.removeprefix('wesm.')}/{key}"
