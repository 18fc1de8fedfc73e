"""Draws a bill as a workbook: a sheet for the statement, and one for each document."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import IO

from msgspec import structs

from ledger.exports.page import Page, Styles
from ledger.exports.statement_files import PRELIMINARY
from ledger.messages.statement import Line
from ledger.reports.bill import Bill, BillDocument, Cover
from ledger.rules.allocation import TaxStatus
from ledger.rules.money import ZERO, Fixed, Money, Quantity

FLAGS = ("WHT Agent", "ITH", "Non Vatable", "Zero Rated")
COVER = ("Vatable", "Zero Rated Ecozones", "Net", "VAT", "EWT", "Total", "MWh")
FIGURES = (
    "Vatable Sales",
    "Zero Rated Ecozones Sales",
    "VAT on Sales",
    "Vatable Purchases",
    "Zero Rated Ecozones Purchases",
    "VAT on Purchases",
    "EWT",
    "Total",
)
_KEY = (
    "Amounts are in PHP. Sales are positive, purchases are negative, and EWT has the opposite sign. The flags are"
    " the counterparty's: WHT is withholding tax, and ITH an income tax holiday."
)


def write_bill(bill: Bill, file: IO[bytes]) -> None:
    from xlsxwriter import Workbook

    with Workbook(file, {"in_memory": True}) as book:
        book.set_properties({"title": f"{_title(bill)} of {bill.period}"})
        styles = Styles(book)
        _statement(bill, styles)
        for document in bill.documents:
            _document(bill, document, styles)


def _title(bill: Bill) -> str:
    return "Preliminary statement" if bill.preliminary else "Final statement"


def _day(day: date) -> str:
    """Not by `strftime`, whose months follow the locale."""
    months = "January February March April May June July August September October November December"
    return f"{day.day} {months.split()[day.month - 1]} {day.year}"


def _named(participant: str, name: str | None) -> str:
    return f"{name} ({participant})" if name else participant


def _width(cells: Iterable[object], least: int) -> int:
    """A number that does not fit is shown as ####."""
    figures = [cell for cell in cells if isinstance(cell, Fixed)]
    return max(least, len(f"{max(figures, key=lambda each: abs(each.units), default=ZERO):,}") + 3)


def _start(bill: Bill, styles: Styles, name: str, widths: Sequence[int], title: str) -> Page:
    page = Page(styles, name, widths, f"{bill.member}: {_title(bill).lower()} of {bill.period}")
    if bill.preliminary:
        page.sheet.set_header(f"&C&B{PRELIMINARY}")
        page.text(PRELIMINARY, "warning")
    page.text("Wholesale Electricity Spot Market", "label")
    page.text(title, "title")
    page.text(_named(bill.member, bill.name), "name")
    page.gap()
    return page


def _particulars(
    page: Page, bill: Bill, dated: date, spans: Sequence[int], *more: tuple[str, str]
) -> None:
    for label, value in (
        ("Billing period", f"{bill.period}: {_day(bill.first_day)} to {_day(bill.last_day)}"),
        ("Date", dated),
        ("Due date", bill.due_date or "None, until the final statement"),
        *more,
    ):
        page.row([label, value], "value", spans)


def _statement(bill: Bill, styles: Styles) -> None:
    wide = _width(
        [bill.total, bill.lines_total, *(line.amount for line in (*bill.lines, *bill.deferred))], 17
    )
    page = _start(
        bill,
        styles,
        "Bill",
        [26 if bill.preliminary else 17, 25, wide, wide, wide, wide],
        _title(bill),
    )
    _particulars(page, bill, bill.date, [1, 5])
    _summary(page, bill)
    if bill.energy:
        _energy(page, bill)
    if bill.lines:
        _lines(page, "Lines", bill.lines)
    if bill.deferred:
        _lines(page, "Deferred by order, and not in the total", bill.deferred)
    if bill.documents or bill.moved_taxes or any(bill.not_shown):
        _documents(page, bill)
    page.gap()
    page.text(
        "Amounts are in PHP. A positive one is owed to you, and a negative one is owed by you.",
        "note",
    )
    for note in bill.notes:
        page.text(note, "note")
    if bill.seal:
        page.text(f"Seal: {bill.seal}", "note")


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _summary(page: Page, bill: Bill) -> None:
    page.heading("Summary")
    page.row(["Lines, before tax", bill.lines_total], spans=[5])
    if taxed := bill.documents or bill.moved_taxes or any(bill.not_shown):
        page.row(["Value-added tax (VAT)", bill.vat], spans=[5])
        page.row(["Expanded withholding tax (EWT)", bill.ewt], spans=[5])
    direction = "owed by you" if bill.total < ZERO else "owed to you"
    label = f"{'Preliminary total' if bill.preliminary else 'Total'}, {direction}"
    page.row([label + ("" if taxed else ", before any tax"), bill.total], "total", [5])


def _energy(page: Page, bill: Bill) -> None:
    page.heading("Energy")
    header = [
        "Participant",
        "Injected (MWh)",
        "Withdrawn (MWh)",
        "Energy (PHP)",
        "Mean price (PHP/MWh)",
    ]
    page.row(header, "header", [2], ["", *["right"] * 4])
    for each in bill.energy:
        figures = each.injection_mwh, each.withdrawal_mwh, each.energy, each.mean_price
        page.row([_named(each.participant, each.name), *figures], spans=[2])
    page.text(
        "The mean price is the energy line, which is after contracts, over the net metered MWh.",
        "note",
    )


def _lines(page: Page, heading: str, lines: list[Line]) -> None:
    page.heading(heading)
    spans = [1, 1, 1, 2]
    page.row(
        ["Participant", "Kind", "For period", "Claim", "Amount"],
        "header",
        spans,
        [*[""] * 4, "right"],
    )
    for line in lines:
        claim = line.claim
        if line.original_member not in (None, line.billed_to):
            claim = f"{claim} (then under {line.original_member})"
        kind = _capital(line.kind.replace("_", " "))
        page.row([line.participant, kind, line.for_period, claim, line.amount], spans=spans)
    page.row(["Total", Money.total(line.amount for line in lines)], "total", [5])


def _documents(page: Page, bill: Bill) -> None:
    page.heading("Documents, each on a sheet of its own")
    page.row(
        ["Number", "For", "Net", "VAT", "EWT", "Total"], "header", aligns=["", "", *["right"] * 4]
    )
    for document in bill.documents:
        figures = map(document.total, ("net", "vat", "ewt", "total"))
        page.row([document.number, _capital(document.subject), *figures])
    for moved in bill.moved_taxes:
        page.row([moved.document, moved.label, ZERO, moved.vat, moved.ewt, moved.total])
    if any(bill.not_shown):
        page.row([None, "Your members' documents", *bill.not_shown])
    for label, amount in (
        ("Unallocated", bill.unallocated),
        ("Lines that are not sales", bill.other_lines),
    ):
        if amount:
            page.row([None, label, amount, ZERO, ZERO, amount])
    page.row(["Total", bill.lines_total, bill.vat, bill.ewt, bill.total], "total", [2])


def _document(bill: Bill, document: BillDocument, styles: Styles) -> None:
    # A member with members of its own needs a column to say whose row it is.
    whose = ["Participant"] * any(cover.participant != bill.member for cover in document.covers)
    names = [*whose, "Counterparty", "Name"]
    covers = [row for cover in document.covers for row in _cover(cover)]
    rows = [row.figures for row in document.rows]
    totals = [Money.total(row[n] for row in rows) for n in range(len(FIGURES))]
    # The cover's figures stand in the table's last columns.
    every = [totals, *rows, *([None, *cells[2:]] for cells, _ in covers)]
    widths = [
        *[14] * len(whose),
        14,
        30,
        7,
        5,
        8,
        7,
        *(_width(column, 11) for column in zip(*every, strict=True)),
    ]

    page = _start(
        bill, styles, document.number, widths, f"Document {document.number}: {document.subject}"
    )
    page.sheet.set_landscape()
    rates = f"VAT {_percent(document.vat_percent)}, EWT {_percent(document.ewt_percent)}"
    replaces = [("Replaces", document.replaces)] if document.replaces else []
    corrects = [("Corrects", document.corrects)] if document.corrects else []
    particulars = [("Rates", rates), *replaces, *corrects]
    _particulars(page, bill, document.date, [1, len(widths) - 1], *particulars)

    page.heading("Cover")
    spans = [len(names), len(FLAGS) + 1]
    page.row(["Participant", None, *COVER], "header", spans, ["", "", *["right"] * len(COVER)])
    for cells, style in covers:
        page.row(cells, style, spans)

    page.heading("Counterparties")
    if not rows:
        page.text("None: there is nothing to invoice in this document.")
        return
    page.text(_KEY, "note")
    aligns = [*[""] * len(names), *["center"] * len(FLAGS), *["right"] * len(FIGURES)]
    page.sheet.repeat_rows(page.y)
    page.row([*names, *FLAGS, *FIGURES], "header", aligns=aligns)
    for row, figures in zip(document.rows, rows, strict=True):
        parties = [*[row.participant] * len(whose), row.counterparty, row.name]
        page.row([*parties, *_flags(row.tax_status), *figures], aligns=aligns)
    page.row(["Total", *totals], "total", [len(names) + len(FLAGS)])


def _percent(percent: Quantity) -> str:
    return f"{percent.decimal.normalize():f} %"


def _cover(cover: Cover) -> Iterator[tuple[list[object], str]]:
    sales, purchases = structs.astuple(cover.sales), structs.astuple(cover.purchases)
    rest = [ZERO, ZERO, cover.unallocated, ZERO, ZERO, cover.unallocated]
    flags = [
        name for name, flag in zip(FLAGS, _flags(cover.tax_status), strict=True) if flag == "Y"
    ]
    status = (
        f"Tax flags: {', '.join(flags) or 'none'}"
        if cover.tax_status
        else "No tax status is declared"
    )
    yield [_named(cover.participant, cover.name), "Sales", *sales, cover.sales_mwh], "row"
    yield [status, "Purchases", *purchases, cover.purchases_mwh], "row"
    yield [None, "Unallocated, untaxed", *rest, None], "row"
    yield (
        [None, "Total", *map(Money.total, zip(sales, purchases, rest, strict=True)), None],
        "total",
    )


def _flags(status: TaxStatus | None) -> list[str]:
    return ["Y" if flag else "N" for flag in status] if status else ["?"] * len(FLAGS)
