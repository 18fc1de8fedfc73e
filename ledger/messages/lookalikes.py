"""Shows how two ids differ that look the same. Ids are compared exactly, so the eye needs help."""

import unicodedata
from collections.abc import Iterable


def _as_seen(id: str) -> str:
    """Without what a reader overlooks: spaces, invisible marks, case, and how an accent or a dash is encoded."""
    letters = unicodedata.normalize("NFKD", id).casefold()
    visible = (
        each for each in letters if not each.isspace() and unicodedata.category(each) != "Cf"
    )
    return "".join("-" if unicodedata.category(each) == "Pd" else each for each in visible)


def spelt_out(id: str) -> str:
    """In quotation marks, with all but ASCII by its code point."""
    return (
        '"' + "".join(each if " " <= each <= "~" else f"<U+{ord(each):04X}>" for each in id) + '"'
    )


def _difference(id: str, other: str) -> str:
    if unicodedata.normalize("NFC", id) == unicodedata.normalize("NFC", other):
        return "how an accent is encoded"
    if id.casefold() == other.casefold():
        return "case"
    if "".join(id.split()) == "".join(other.split()):
        return "spaces"
    return "case, spaces or characters that look alike"


def lookalike_note(id: str, registered: Iterable[str]) -> str:
    """Words to put after an id that is not registered: empty, or which one looks like it and how they differ."""
    seen = _as_seen(id)
    for other in sorted(registered):
        if other != id and _as_seen(other) == seen:
            return (
                f" (it is spelt {spelt_out(id)}, and {spelt_out(other)} is registered:"
                f" they differ in {_difference(id, other)})"
            )
    return ""
