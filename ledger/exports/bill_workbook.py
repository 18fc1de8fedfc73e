"""Writes a bill as a workbook, with a sheet for the bill itself and one for each document."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from itertools import zip_longest
from typing import IO

from msgspec import structs
from rvgsrust_xlsxwriter import Workbook

from ledger.exports import bill_sections as sections
from ledger.exports import page
from ledger.exports.page import PageCell, PrintedSheet
from ledger.exports.statement_files import PRELIMINARY, PRELIMINARY_PAGE_HEADER
from ledger.reports.bill import Bill, BillDocument, Cover
from ledger.rules.money import ZERO, Money, Quantity

# The month names of `strftime` would follow the machine's locale.
_MONTHS = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip
# The first sheet has two columns of text, and then four of figures. Widths are in characters.
_BILL_COLUMNS = 6
_HALF_PAGE = _BILL_COLUMNS // 2
_BILL_TEXT_WIDTHS = (24, 25)
_MIN_BILL_FIGURE_WIDTH = 16
_MIN_DOCUMENT_FIGURE_WIDTH = 11
_FIGURE_PADDING = 3
_PARTY_WIDTHS = {"Participant": 14, "Counterparty": 14, "Name": 28, "TIN": 18}
_FLAG_WIDTHS = (7, 5, 8, 7)


def write_bill(bill: Bill, file: IO[bytes]) -> None:
    """Write a bill to a file, as an Excel workbook."""
    workbook = Workbook()
    workbook.set_properties(title=f"{sections.format_title(bill)} {bill.number}")
    _write_bill_sheet(workbook, bill)
    for document in bill.documents:
        _write_document_sheet(workbook, bill, document)
    file.write(workbook.save_to_buffer())


def _start_sheet(workbook: Workbook, bill: Bill, name: str, widths: Sequence[int]) -> PrintedSheet:
    """Add a sheet with the bill's footer, and with a warning if the bill is preliminary."""
    sheet = PrintedSheet(workbook, name, widths, footer=f"Bill {bill.number}, {bill.member}")
    if bill.preliminary:
        sheet.sheet.set_header(PRELIMINARY_PAGE_HEADER)
        sheet.add_text(PRELIMINARY, page.WARNING)
    sheet.add_text(sections.MARKET_NAME, page.LABEL)
    return sheet


def _write_bill_sheet(workbook: Workbook, bill: Bill) -> None:
    """Write the first sheet: the amount, the parties, the summary, the energy and the lines."""
    amounts = [bill.total, bill.accrued, bill.payable, bill.lines_total, bill.vat]
    amounts += [line.amount for line in (*bill.lines, *bill.deferred)]
    amounts += [group.total for group in sections.group_lines(bill)]
    figure_width = _fit_width((amount.units for amount in amounts), _MIN_BILL_FIGURE_WIDTH)
    figure_widths = [figure_width] * (_BILL_COLUMNS - len(_BILL_TEXT_WIDTHS))
    sheet = _start_sheet(workbook, bill, "Bill", [*_BILL_TEXT_WIDTHS, *figure_widths])
    sheet.add_text(f"{sections.format_title(bill)} {bill.number}", page.TITLE)
    _write_headline(sheet, bill)
    _write_parties(sheet, bill)
    sheet.skip_row()
    particulars = {"Billing period": _format_period(bill), "Date": bill.date}
    _write_particulars(sheet, particulars | {"Replaces": bill.replaces}, _BILL_COLUMNS)
    if bill.issuer and bill.issuer.payment_instructions and not bill.preliminary:
        _write_particulars(sheet, {"Payment": bill.issuer.payment_instructions}, _BILL_COLUMNS)
    _write_summary(sheet, bill)
    _write_energy(sheet, bill)
    for group in sections.group_lines(bill):
        _write_lines(sheet, group)
    if bill.deferred:
        _write_lines(
            sheet, sections.LineGroup("Deferred by order, not in the total", bill.deferred)
        )
    if bill.has_taxes:
        _write_document_list(sheet, bill)
    sheet.skip_row()
    for note in (sections.SIGNS_KEY, *bill.notes):
        sheet.add_text(note, page.NOTE)
    if bill.seal:
        sheet.add_text(f"Seal: {bill.seal}", page.NOTE)


def _write_headline(sheet: PrintedSheet, bill: Bill) -> None:
    """Write the amount due or receivable as a positive figure, and the due date."""
    rows = {
        f"{sections.describe_payable(bill)} (PHP)": abs(bill.payable),
        "Due date": bill.due_date or "Set by the final bill",
    }
    for label, value in rows.items():
        cells = [PageCell(label, span=4), PageCell(value, span=2, align="right")]
        sheet.add_row(cells, page.HEADLINE)
    if bill.accrued:
        label = f"{sections.ACCRUED_LABEL} (PHP)"
        sheet.add_row([PageCell(label, span=4), PageCell(bill.accrued, span=2)])


def _write_parties(sheet: PrintedSheet, bill: Bill) -> None:
    """Write the member's name and details, with the issuer's beside them if one is declared."""
    columns = [["Member", sections.format_party(bill.member, bill.name)]]
    columns[0] += sections.list_party_details(bill.member_details)
    if bill.issuer:
        columns.append(["Issued by", bill.issuer.name or ""])
        columns[1] += sections.list_party_details(bill.issuer)
    sheet.skip_row()
    styles = (page.LABEL, page.NAME)
    for index, texts in enumerate(zip_longest(*columns)):
        style = styles[index] if index < len(styles) else page.PLAIN
        sheet.add_row([PageCell(text, _HALF_PAGE) for text in texts], style)


def _write_particulars(sheet: PrintedSheet, values: Mapping[str, object], columns: int) -> None:
    """Write each label with its value across the rest of a sheet's columns. None is left out."""
    for label, value in values.items():
        if value is not None:
            sheet.add_row([label, PageCell(value, columns - 1)], page.VALUE)


def _write_summary(sheet: PrintedSheet, bill: Bill) -> None:
    """Write the charges and credits that add up to the amount due or receivable."""
    sheet.add_heading("Summary")
    sheet.add_row([PageCell("PHP", span=4), *_align_right(["Charges", "Credits"])], page.HEADER)
    for row in sections.summarize(bill):
        style = page.TOTAL if row.is_total else page.ROW
        sheet.add_row([PageCell(row.label, span=4), row.charge, row.credit], style)


def _write_energy(sheet: PrintedSheet, bill: Bill) -> None:
    """Write the MWh of each resource, or of each participant if there is no interval data."""
    if bill.resources:
        _write_resources(sheet, bill)
    elif bill.energy:
        sheet.add_heading("Energy (MWh)")
        headers = _align_right(["Injected", "Withdrawn"])
        sheet.add_row([PageCell("Participant", span=4), *headers], page.HEADER)
        for energy in bill.energy:
            name = PageCell(sections.format_party(energy.participant, energy.name), span=4)
            sheet.add_row([name, energy.injection_mwh, energy.withdrawal_mwh])
    if estimates := sections.list_estimates(bill):
        sheet.add_heading("Estimated and missing energy")
        headers = [PageCell("Method", span=4), *_align_right(["MWh"])]
        sheet.add_row(["Resource", *headers], page.HEADER)
        for estimate in estimates:
            sheet.add_row([estimate.resource, PageCell(estimate.method, span=4), estimate.mwh])


def _write_resources(sheet: PrintedSheet, bill: Bill) -> None:
    """Write the MWh of each resource. An indirect member's resource is followed by its owner."""
    sheet.add_heading("Energy (MWh)")
    sheet.add_row(["Resource", *_align_right(sections.ENERGY_HEADERS)], page.HEADER)
    for energy in bill.resources:
        owner = "" if energy.participant == bill.member else f" ({energy.participant})"
        sheet.add_row([energy.resource + owner, *energy.figures])
    sheet.add_row(["Total", *sections.sum_energy(bill)], page.TOTAL)
    sheet.add_text(sections.ENERGY_KEY, page.NOTE)


def _write_lines(sheet: PrintedSheet, group: sections.LineGroup) -> None:
    """Write a table of statement lines, with their total."""
    sheet.add_heading(group.heading)
    claim_header = PageCell("Claim" if any(line.claim for line in group.lines) else None, span=2)
    headers = ["Participant", "Kind", "For period", claim_header, *_align_right(["Amount"])]
    sheet.add_row(headers, page.HEADER)
    for line in group.lines:
        claim = line.claim
        if line.original_member not in (None, line.billed_to):
            claim = f"{claim} (originally under {line.original_member})"
        kind = _capitalize_first(line.kind.replace("_", " "))
        cells = [line.participant, kind, line.for_period, PageCell(claim, span=2), line.amount]
        sheet.add_row(cells)
    sheet.add_row([PageCell("Total", span=_BILL_COLUMNS - 1), group.total], page.TOTAL)


def _write_document_list(sheet: PrintedSheet, bill: Bill) -> None:
    """Write each document's totals, and the other amounts that make up the bill's total."""
    sheet.add_heading("Documents, each on a sheet of its own")
    sheet.add_row(["Number", "For", *_align_right(["Net", "VAT", "EWT", "Total"])], page.HEADER)
    for document in bill.documents:
        figures = [document.total(figure) for figure in ("net", "vat", "ewt", "total")]
        sheet.add_row([document.number, _capitalize_first(document.subject), *figures])
    for moved in bill.moved_taxes:
        sheet.add_row([moved.document, moved.label, ZERO, moved.vat, moved.ewt, moved.total])
    if any(bill.not_shown):
        sheet.add_row([None, "Your members' documents", *bill.not_shown])
    untaxed = {"Unallocated": bill.unallocated, "Lines that are not sales": bill.other_lines}
    for label, amount in untaxed.items():
        if amount:
            sheet.add_row([None, label, amount, ZERO, ZERO, amount])
    totals = [bill.lines_total, bill.vat, bill.ewt, bill.total]
    sheet.add_row([PageCell("Total", span=2), *totals], page.TOTAL)


def _write_document_sheet(workbook: Workbook, bill: Bill, document: BillDocument) -> None:
    """Write one document in the operator's layout: a cover, above a row for each counterparty."""
    parties = _list_party_columns(bill, document)
    centavos = list(zip(*(row.centavos for row in document.rows), strict=True))
    widths = [_PARTY_WIDTHS[header] for header in parties]
    widths += [*_FLAG_WIDTHS, *_fit_figure_columns(document, centavos)]
    sheet = _start_sheet(workbook, bill, document.number, widths)
    sheet.sheet.set_landscape()
    sheet.add_text(f"Document {document.number}: {document.subject}", page.TITLE)
    sheet.add_text(sections.format_party(bill.member, bill.name), page.NAME)
    sheet.skip_row()
    vat = _format_percent(document.vat_percent)
    ewt = _format_percent(document.ewt_percent)
    particulars = {
        "Bill": bill.number,
        "Billing period": _format_period(bill),
        "Date": document.date,
        "Due date": bill.due_date or "Set by the final bill",
        "Rates": f"VAT {vat}, EWT {ewt}",
        "Replaces": document.replaces,
        "Corrects": document.corrects,
    }
    _write_particulars(sheet, particulars, len(widths))

    sheet.add_heading("Cover")
    headers = _align_right(sections.COVER_HEADERS)
    sheet.add_row([*_span_cover_labels("Participant", None, len(parties)), *headers], page.HEADER)
    for cover in document.covers:
        _write_cover(sheet, cover, len(parties))

    sheet.add_heading("Counterparties")
    if document.rows:
        _write_counterparties(sheet, document, parties, centavos)
    else:
        sheet.add_text("There is nothing to invoice in this document.")


def _list_party_columns(bill: Bill, document: BillDocument) -> dict[str, list[str]]:
    """Return the columns that identify each of a document's rows, by their headers."""
    columns = {}
    if any(cover.participant != bill.member for cover in document.covers):
        columns["Participant"] = [row.participant for row in document.rows]
    columns["Counterparty"] = [row.counterparty for row in document.rows]
    columns["Name"] = [row.name or "" for row in document.rows]
    columns["TIN"] = [row.tin or "" for row in document.rows]
    return columns


def _fit_figure_columns(document: BillDocument, centavos: Sequence[Sequence[int]]) -> list[int]:
    """Return the widths of a document's columns of figures, given the counterparties' amounts.

    The covers' figures are in the same columns, starting at the second.
    """
    columns = [[sum(column), min(column), max(column)] for column in centavos]
    columns = columns or [[] for _ in sections.FIGURE_HEADERS]
    for cover in document.covers:
        for figures in _list_cover_figures(cover):
            for column, amount in zip(columns[1:], figures, strict=False):
                column.append(amount.units)
        # MWh have one more decimal than pesos, for which the padding has room.
        for mwh in filter(None, (cover.sales_mwh, cover.purchases_mwh)):
            columns[-1].append(Money.rounded(mwh.exact).units)
    return [_fit_width(column, _MIN_DOCUMENT_FIGURE_WIDTH) for column in columns]


def _list_cover_figures(cover: Cover) -> list[Sequence[Money]]:
    """Return the amounts in a cover's four rows: sales, purchases, unallocated and their total."""
    rows: list[Sequence[Money]] = [
        structs.astuple(cover.sales),
        structs.astuple(cover.purchases),
        [ZERO, ZERO, cover.unallocated, ZERO, ZERO, cover.unallocated],
    ]
    return [*rows, [Money.total(column) for column in zip(*rows, strict=True)]]


def _write_cover(sheet: PrintedSheet, cover: Cover, party_columns: int) -> None:
    """Write one participant's totals in a document."""
    sales, purchases, unallocated, total = _list_cover_figures(cover)
    name = sections.format_party(cover.participant, cover.name)
    status = sections.describe_tax_status(cover.tax_status)
    tin = cover.tin and f"TIN {cover.tin}"
    sheet.add_row([*_span_cover_labels(name, "Sales", party_columns), *sales, cover.sales_mwh])
    labels = _span_cover_labels(status, "Purchases", party_columns)
    sheet.add_row([*labels, *purchases, cover.purchases_mwh])
    labels = _span_cover_labels(tin, "Unallocated, untaxed", party_columns)
    sheet.add_row([*labels, *unallocated, None])
    sheet.add_row([*_span_cover_labels(None, "Total", party_columns), *total, None], page.TOTAL)


def _span_cover_labels(party: str | None, label: str | None, party_columns: int) -> list[PageCell]:
    """Return the two text cells that begin a row of a document's cover.

    The party's name spans the party columns. The label spans the tax flags and the first column of
    figures, so that the cover's amounts line up with the table below it.
    """
    return [PageCell(party, party_columns), PageCell(label, len(sections.FLAG_HEADERS) + 1)]


def _write_counterparties(
    sheet: PrintedSheet,
    document: BillDocument,
    parties: dict[str, list[str]],
    centavos: Sequence[Sequence[int]],
) -> None:
    """Write a document's table of counterparties, with a legend above it and totals below.

    `parties` maps the header of each identifying column to its cells. `centavos` has a column for
    each kind of amount. The header is repeated on every printed page.
    """
    sheet.add_text(sections.COUNTERPARTIES_KEY, page.NOTE)
    sheet.sheet.set_repeat_rows(sheet.next_row, sheet.next_row)
    flag_headers = [PageCell(header, align="center") for header in sections.FLAG_HEADERS]
    sheet.add_row([*parties, *flag_headers, *_align_right(sections.FIGURE_HEADERS)], page.HEADER)
    flags = list(
        zip(*(sections.format_flags(row.tax_status) for row in document.rows), strict=True)
    )
    sheet.add_columns(list(parties.values()), flags, centavos)
    totals = [Money(sum(column)) for column in centavos]
    sheet.add_row([PageCell("Total", len(parties) + len(flags)), *totals], page.TOTAL)


def _align_right(headers: Iterable[str]) -> list[PageCell]:
    return [PageCell(header, align="right") for header in headers]


def _fit_width(centavos: Iterable[int], minimum: int) -> int:
    """Return a column width that fits every amount. Excel shows #### for one that does not fit."""
    largest = Money(max(map(abs, centavos), default=0))
    return max(minimum, len(f"{-largest:,}") + _FIGURE_PADDING)


def _format_period(bill: Bill) -> str:
    return f"{bill.period}: {_format_date(bill.first_day)} to {_format_date(bill.last_day)}"


def _format_date(day: date) -> str:
    return f"{day.day} {_MONTHS[day.month - 1]} {day.year}"


def _format_percent(percent: Quantity) -> str:
    return f"{percent.decimal.normalize():f} %"


def _capitalize_first(text: str) -> str:
    """Make the first letter a capital, and leave the others, which may be ids, as they are."""
    return text[:1].upper() + text[1:]
