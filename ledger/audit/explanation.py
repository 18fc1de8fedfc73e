"""The shape of an explanation."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

from msgspec import Struct

from ledger.rules.money import Money, divide
from ledger.settlement.facts.facts import Facts


class Source(Struct, frozen=True, omit_defaults=True):
    """A message, and where it was read: a topic and offset, or a file and line."""

    source: str
    id: str
    origin: str


class Node(Struct, kw_only=True, omit_defaults=True):
    """`parts` add up to `exact`, or to `amount` where nothing was rounded. `inputs` are what the formula uses."""

    label: str
    amount: Money | None = None
    exact: str | None = None  # before rounding
    clause: str | None = None
    formula: str | None = None
    rounding: str | None = None
    assumption: str | None = None
    day: str | None = None  # on a trading date whose intervals can be asked for
    sources: list[Source] = []
    parts: list["Node"] = []
    inputs: list["Node"] = []


def exactly(product: int) -> str:
    """A sum of price × MWh, both in millionths, with all of its decimals."""
    whole, part = divmod(abs(product), 10**12)
    return f"{'-' * (product < 0)}{whole}.{f'{part:012}'.rstrip('0'):0<2}"


def roughly(value: Fraction) -> str:
    """A quotient, to the 12 decimals that a reader can check."""
    return exactly(divide(value.numerator * 10**12, value.denominator))


def sources(facts: Facts, receipts: Iterable[int | None]) -> list[Source]:
    senders = [facts.senders[receipt] for receipt in dict.fromkeys(receipts) if receipt]
    return [Source(sender.source, sender.id, str(sender.origin)) for sender in senders]


def flattened(node: Node, depth: int = 0, role: str = "line") -> Iterator[dict[str, object]]:
    """The tree as the rows of a table."""
    fields = {
        name: getattr(node, name)
        for name in Node.__struct_fields__
        if name not in ("parts", "inputs")
    }
    yield {
        "depth": depth,
        "role": role,
        **fields,
        "sources": [f"{s.source} {s.id} ({s.origin})" for s in node.sources],
    }
    for children, child_role in ((node.parts, "part"), (node.inputs, "input")):
        for child in children:
            yield from flattened(child, depth + 1, child_role)
