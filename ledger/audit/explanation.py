"""The tree in which an amount is explained."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from fractions import Fraction

from msgspec import Struct

from ledger.rules.money import Money, divide
from ledger.settlement.facts.facts import Facts

_PRODUCT_PLACES = 12  # a price and an energy have 6 decimals each


class Citation(Struct, frozen=True, omit_defaults=True):
    """A message, and where it was read: a topic and offset, or a file and line."""

    source: str
    id: str
    origin: str


class Node(Struct, kw_only=True, omit_defaults=True):
    """One step of an explanation.

    Attributes:
        exact: The amount before rounding.
        day: Set on a trading date whose intervals are left out and can be asked for.
        sources: The messages that gave this step's figures.
        parts: Steps that add up to `exact`, or to `amount` where nothing was rounded.
        inputs: Steps that the formula uses.
    """

    label: str
    amount: Money | None = None
    exact: str | None = None
    clause: str | None = None
    formula: str | None = None
    rounding: str | None = None
    assumption: str | None = None
    day: str | None = None
    sources: list[Citation] = []
    parts: list["Node"] = []
    inputs: list["Node"] = []


def total_of(nodes: Iterable[Node]) -> Money:
    """Add up the amounts of some nodes."""
    return Money.total(node.amount for node in nodes if node.amount)


def format_product(product: int) -> str:
    """Format a price × MWh, both in millionths, as pesos with all decimals and at least two."""
    whole, fraction = divmod(abs(product), 10**_PRODUCT_PLACES)
    decimals = f"{fraction:0{_PRODUCT_PLACES}}".rstrip("0").ljust(2, "0")
    sign = "-" if product < 0 else ""
    return f"{sign}{whole}.{decimals}"


def format_quotient(value: Fraction) -> str:
    """Format a fraction to 12 decimals, which is enough for a reader to check the rounding."""
    return format_product(divide(value.numerator * 10**_PRODUCT_PLACES, value.denominator))


def cite(facts: Facts, receipts: Iterable[int | None]) -> list[Citation]:
    """Return a citation of the message behind each distinct receipt number, skipping None."""
    senders = [facts.senders[receipt] for receipt in dict.fromkeys(receipts) if receipt]
    return [Citation(sender.source, sender.id, str(sender.origin)) for sender in senders]


def flatten_tree(node: Node, depth: int = 0, role: str = "line") -> Iterator[dict[str, object]]:
    """Yield a tree as the rows of a table, depth first, each with its depth and its role."""
    row: dict[str, object] = {"depth": depth, "role": role}
    for name in Node.__struct_fields__:
        if name not in ("parts", "inputs"):
            row[name] = getattr(node, name)
    row["exact"] = None if node.exact is None else Decimal(node.exact)
    row["sources"] = [f"{cited.source} {cited.id} ({cited.origin})" for cited in node.sources]
    yield row
    for part in node.parts:
        yield from flatten_tree(part, depth + 1, "part")
    for used in node.inputs:
        yield from flatten_tree(used, depth + 1, "input")
