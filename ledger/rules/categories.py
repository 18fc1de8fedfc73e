"""The conditions that entitle a generator to additional compensation (DC 10.1.1)."""

from typing import Literal, get_args

# The highest priority comes first (DC 10.1.2).
Category = Literal[
    "intervention", "price_mitigation", "price_substitution", "must_run", "constrain_on"
]
CATEGORIES: tuple[Category, ...] = get_args(Category)

# The item of DC 10.1.1 that each category falls under. Deadlines and billing queues go by item.
LETTER: dict[Category, str] = {
    "intervention": "a",
    "must_run": "b",
    "constrain_on": "b",
    "price_substitution": "c",
    "price_mitigation": "d",
}
