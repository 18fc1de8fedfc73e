"""Tells IEMOP's other reports from those that the ledger uses, whose headers they nearly share."""

import re

from ledger.errors import LedgerError
from ledger.files.formats.sheets import Heading, Sheet
from ledger.files.layouts.fields import Layout, spelling
from ledger.files.layouts.headers import Match, candidates

_HEADER = re.compile(r"[A-Z][A-Z0-9_]*")
_ITS_TIMES = {"timeinterval", "tradingdayid", "runtime"}
_ONLY_ITS = {"tradingdayid", "mkttype", "commoditytype", "producttype"}
_OF_RESERVES = re.compile("product|commodity|reserve")
_PROJECTIONS = ("HAP", "DAP", "WAP")  # hour, day and week ahead: the same header as the results


class UnusedReport(LedgerError):
    """The file is sound, and has nothing for the ledger."""


def check_is_used(sheet: Sheet, layouts: tuple[Layout, ...]) -> None:
    """Raises UnusedReport for a report of IEMOP's that is none of these layouts."""
    if not any(layout.operator for layout in layouts):
        return
    for heading in sheet.headings:
        names = {*map(spelling, heading.cells)}
        if names & _ITS_TIMES:
            in_capitals = all(_HEADER.fullmatch(cell.strip()) for cell in heading.cells[:2])
            is_iemops = names & _ONLY_ITS or (sheet.ends_in_eof and in_capitals)
            if is_iemops and (what := _unused(sheet, heading, layouts)):
                raise UnusedReport(
                    f"it is a report of IEMOP's that the ledger does not use ({what}), so nothing of it is taken"
                )
            return


def _unused(sheet: Sheet, heading: Heading, layouts: tuple[Layout, ...]) -> str | None:
    names = [*map(spelling, heading.cells)]
    if any(map(_OF_RESERVES.match, names)):
        return "reserve capacities" if "maxcapacity" in names else "reserves"
    markets = sheet.sample(heading, names.index("mkttype")) if "mkttype" in names else []
    if projection := next((each for each in markets if each in _PROJECTIONS), None):
        return f"the projection {projection}"
    matches = [match for match in candidates(heading, layouts) if _explains(match, names)]
    if not matches:
        return f"its columns are {', '.join(filter(None, heading.cells)):.200}"
    if all(match.missing for match in matches):
        nearest = min(matches, key=lambda match: len(match.missing))
        raise LedgerError(
            f"its header (row {heading.line}) is nearest to `{nearest.layout.kind}`, but lacks"
            f" `{'`, `'.join(nearest.missing)}`; get the file again"
        )
    return None


def _explains(match: Match, names: list[str]) -> bool:
    """Whether the file is of this layout, even with a column lost or added."""
    if not any(_HEADER.fullmatch(header) for header in match.extra.values()):
        return match.layout.operator or not match.missing
    as_published = sum(bool(name and re.fullmatch(match.layout.unread, name)) for name in names)
    return match.layout.operator and not match.missing and as_published >= len(match.extra)
