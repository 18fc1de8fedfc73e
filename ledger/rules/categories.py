"""The conditions that entitle a generator to additional compensation (DC 10.1.1)."""

from typing import Literal, get_args

# Highest priority first (DC 10.1.2).
Category = Literal[
    "intervention", "price_mitigation", "price_substitution", "must_run", "constrain_on"
]
CATEGORIES: tuple[Category, ...] = get_args(Category)
LETTER: dict[Category, str] = dict(zip(CATEGORIES, "adcbb", strict=True))
