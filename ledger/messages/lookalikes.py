"""Shows how two ids differ that look the same. The ledger compares ids exactly."""

import unicodedata
from collections.abc import Iterable

_INVISIBLE_CATEGORY = "Cf"  # Unicode's format characters, such as the zero-width space
_DASH_CATEGORY = "Pd"


def lookalike_note(id: str, registered: Iterable[str]) -> str:
    """Return a remark to put after an unregistered id, or "" if no registered id looks like it."""
    appearance = _appearance(id)
    for other in sorted(registered):
        if other != id and _appearance(other) == appearance:
            return (
                f" (it is spelt {_quote_code_points(id)}, and {_quote_code_points(other)} is"
                f" registered: they differ in {_describe_difference(id, other)})"
            )
    return ""


def _appearance(id: str) -> str:
    """Normalise what a reader overlooks: spaces, invisible marks, case, accents and dashes."""
    visible = []
    for character in unicodedata.normalize("NFKD", id).casefold():
        category = unicodedata.category(character)
        if category == _DASH_CATEGORY:
            visible.append("-")
        elif category != _INVISIBLE_CATEGORY and not character.isspace():
            visible.append(character)
    return "".join(visible)


def _quote_code_points(id: str) -> str:
    """Put an id in quotation marks, and show each character outside ASCII as its code point."""
    shown = [char if " " <= char <= "~" else f"<U+{ord(char):04X}>" for char in id]
    return '"' + "".join(shown) + '"'


def _describe_difference(id: str, other: str) -> str:
    """Name what two ids that look the same differ in, such as case or spaces."""
    if unicodedata.normalize("NFC", id) == unicodedata.normalize("NFC", other):
        return "how an accent is encoded"
    if id.casefold() == other.casefold():
        return "case"
    if "".join(id.split()) == "".join(other.split()):
        return "spaces"
    return "case, spaces or characters that look alike"
