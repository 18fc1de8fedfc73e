"""The layouts of the reports that the market operator (IEMOP) publishes.

IEMOP publishes other reports with nearly the same headers, which must not be mistaken for these.
"""

import re

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.layouts.fields import Field, Form, Layout, normalize
from ledger.files.layouts.header import Header
from ledger.files.layouts.matching import LayoutMatch, list_headers, match_layouts
from ledger.messages.rows import FLAGS

REGIONS_BY_CODE = {"CLUZ": "LUZON", "CVIS": "VISAYAS", "CMIN": "MINDANAO"}
# A positive FLOW_FROM leaves the first region of its link.
LINK_REGIONS = {"VISLUZ1": ("VISAYAS", "LUZON"), "MINVIS1": ("MINDANAO", "VISAYAS")}

_CAPITAL_HEADER = re.compile(r"[A-Z][A-Z0-9_]*")
_TIME_HEADERS = {"timeinterval", "tradingdayid", "runtime"}
_HEADERS_ONLY_IEMOP_USES = {"tradingdayid", "mkttype", "commoditytype", "producttype"}
# The hour-ahead, day-ahead and week-ahead projections have the same header as the results.
_PROJECTIONS = ("HAP", "DAP", "WAP")


def _required(
    name: str, form: Form, *headers: str, unit: str = "", choices: tuple[str, ...] = ()
) -> Field:
    """Return a field that every row must fill, and that is known only by IEMOP's headers."""
    return Field(
        name,
        form,
        required=True,
        filled=True,
        aliases=headers,
        unit=unit,
        choices=choices,
        name_is_header=False,
    )


def _marker(header: str) -> Field:
    """Return a column that tells the kind of report, and whose values are not used."""
    return Field(header, "text", required=True)


def _report(kind: str, *fields: Field, ignored: str, end_marker: str | None = None) -> Layout:
    """Return a report's layout. `ignored` lists the headers of no use, separated by spaces."""
    pattern = "|".join(map(normalize, ignored.split()))
    return Layout(
        f"IEMOP {kind}", fields, ignored=pattern, from_operator=True, end_marker=end_marker
    )


_INTERVAL = _required("interval_end", "time", "TIME_INTERVAL")
_RESOURCE = _required("resource", "id", "RESOURCE_NAME")

RESULTS = _report(
    "prices and schedules",
    _INTERVAL,
    _required(
        "region", "choice", "REGION_NAME", choices=(*REGIONS_BY_CODE.values(), *REGIONS_BY_CODE)
    ),
    _RESOURCE,
    _required("price", "figure", "LMP", unit="price"),
    _required("mw", "figure", "SCHED_MW", "MW", unit="mw"),
    _required("loss", "figure", "LMP_LOSS", unit="price"),
    _required("congestion", "figure", "LMP_CONGESTION", unit="price"),
    Field("flag", "choice", aliases=("PRICING_FLAG",), choices=FLAGS),
    ignored="RUN_TIME MKT_TYPE RESOURCE_TYPE FUEL_TYPE ZONE_ID PARTICIPANT_ID LOSS_FACTOR LMP_SMP",
)
GENERATORS = _report(
    "generator list",
    _required("date", "date", "TRADING_DAY_ID"),
    _required("participant", "id", "TP_NAME"),
    _RESOURCE,
    ignored="MAXIMUM_CAPACITY",
    # The rows after this line name no owner.
    end_marker="RESOURCE_INACTIVE",
)
LINK_FLOWS = _report(
    "interconnector flows",
    _INTERVAL,
    _required("link", "choice", "HVDC_NAME", choices=tuple(LINK_REGIONS)),
    _required("mw", "figure", "FLOW_FROM", unit="mw"),
    ignored="RUN_TIME MKT_TYPE CONGESTION_FLAG FLOW_TO OVERLOAD_MW",
)
INSTRUCTIONS = _report(
    "dispatch instructions",
    _INTERVAL,
    _RESOURCE,
    _marker("SO_MW_INSTRUCTION"),
    Field("category", "text"),
    ignored="REGION REGION_NAME MO_REMARKS",
)
SUBSTITUTIONS = _report(
    "price substitution",
    _INTERVAL,
    _RESOURCE,
    _marker("CLEARED_PRICE"),
    ignored="REGION_NAME RESOURCE_TYPE",
)
AVERAGES = _report(
    "load-weighted prices", _INTERVAL, _marker("LWAP"), ignored="RUN_TIME MKT_TYPE REGION_NAME"
)
OPERATOR_LAYOUTS = (RESULTS, GENERATORS, LINK_FLOWS, INSTRUCTIONS, SUBSTITUTIONS, AVERAGES)


class UnusedReport(LedgerError):
    """The file is a sound report of IEMOP's that has nothing for the ledger."""


def check_report_is_used(headers: list[Header], layouts: tuple[Layout, ...]) -> None:
    """Raise UnusedReport for a report of IEMOP's that has none of these layouts.

    `headers` are the sheet's candidate header rows.
    """
    if not any(layout.from_operator for layout in layouts):
        return
    for header in headers:
        names = {column.name for column in header.columns}
        if names.isdisjoint(_TIME_HEADERS):
            continue
        in_capitals = all(_CAPITAL_HEADER.fullmatch(cell.strip()) for cell in header.row.cells[:2])
        is_report = names & _HEADERS_ONLY_IEMOP_USES or (header.sheet.ends_in_eof and in_capitals)
        if is_report and (contents := _describe_unused_contents(header, layouts)):
            message = f"ignored: the ledger does not use this report of IEMOP's ({contents})"
            hint = "if you expected it to be imported, check that its header row is as published"
            raise UnusedReport(
                Diagnostic("unused_report", message, hint=hint, values={"contents": contents})
            )
        return


def _describe_unused_contents(header: Header, layouts: tuple[Layout, ...]) -> str | None:
    """Say what a report holds if the ledger has no use for it, or return None if it has.

    Raises LedgerError for a report that is used but has lost a column.
    """
    if header.find("(product|commodity|reserve).*"):
        return "reserve capacities" if header.find("maxcapacity") else "reserves"
    markets = [cell for column in header.find("mkttype") for cell in header.sample(column)]
    if projections := [market for market in markets if market in _PROJECTIONS]:
        return f"the projection {projections[0]}"
    matches = match_layouts(header.columns, layouts)
    matches = [match for match in matches if _is_same_report(header, match)]
    if not matches:
        return f"its columns are {', '.join(filter(None, header.row.cells)):.200}"
    nearest = min(matches, key=lambda match: len(match.missing))
    if nearest.missing:
        kind = nearest.layout.kind
        missing = [field.usual_header for field in nearest.missing]
        message = f"the header is nearest to `{kind}`, but lacks {list_headers(missing)}"
        hint = "download the file again"
        raise header.refuse(
            Diagnostic("missing_columns", message, "", hint, {"kind": kind, "missing": missing})
        )
    return None


def _is_same_report(header: Header, match: LayoutMatch) -> bool:
    """Return whether a report has the matched layout, even with a column lost or added."""
    layout = match.layout
    if not any(_CAPITAL_HEADER.fullmatch(column.header) for column in match.unknown):
        return layout.from_operator or not match.missing
    as_published = sum(layout.ignores(column.name) for column in header.columns)
    return layout.from_operator and not match.missing and as_published >= len(match.unknown)
