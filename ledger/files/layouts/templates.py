"""An example of each kind of table, for a user to fill in. Its header comes from the layout."""

import csv
import io
from decimal import Decimal
from pathlib import Path
from typing import IO

from rvgsrust_xlsxwriter import Format, Workbook

from ledger.files.layouts.fields import AMOUNT_FORMS, Field, Layout

_COLUMN_WIDTH = 20
_FIRST_END = "2025-03-03 10:05"
_SECOND_END = "2025-03-03 10:10"
# Rows, with the layout's columns in order. Those left off the end are empty.
_EXAMPLES = {
    "participants": [
        "GENCO,generator,Sample Generation,,,000-000-001-00000,1 Example Street",
        "DU-A,du,Sample Utility",
        "EC-B,du,Sample Co-op,DU-A",
    ],
    "resources": ["GEN-1,GENCO,LUZON", "LOAD-A,DU-A,LUZON", "LOAD-B,EC-B,LUZON,2025-02-26 00:00"],
    "meters": ["METER-1,GEN-1,withdrawal", "METER-2,LOAD-A,withdrawal,2025-02-26 00:00"],
    "tax-status": ["GENCO,,yes,no,no,no", "DU-A,,yes,no,no,no", "EC-B,2025-03,no,no,yes,no"],
    "issuer": [
        "Sample Market Operator,,000-000-000-00000,1 Example Avenue,billing@operator.example,"
        "Pay to Example Bank and quote the bill's number"
    ],
    "pool": ["2025-03,1000000.00,2025-01,9500000.00", "2025-03,1000000.00,2025-02,10500000.00"],
    "tbill": ["2025-02-03,5.5%", "2025-03-03,5.25%"],
    "holidays": ["2025-05-12,Election day,no"],
    "interventions": ["2025-04-07 14:05,2025-04-07 15:00,VISAYAS;MINDANAO,,LUZON,GEN-1"],
    "administered-prices": ["2025-04-07 14:05,GEN-2,2025-04-07 15:00,4500.00"],
    "surplus": [
        "2025-04,12000000.00,DU-A,750000.00,90000.5",
        "2025-04,12000000.00,EC-B,250000.00,30000.25",
    ],
    "readings": [
        f"GEN-1,{_FIRST_END},10.5",
        f"LOAD-A,{_FIRST_END},-6.25",
        f"LOAD-B,{_FIRST_END},-4.00",
    ],
    "meter-data": [
        "METER-2,2025-03-03 10:15,18750.5,0,no,15",
        "METER-2,2025-03-03 10:30,18900,12.25,yes,15",
    ],
    "schedules": [f"GEN-1,{_SECOND_END},10.25"],
    "prices": [
        f"GEN-1,{_FIRST_END},4000.00,0,0,,OK",
        f"LOAD-A,{_FIRST_END},4250.50,100.50,150.00,,OK",
        f"LOAD-B,{_FIRST_END},4300.00,120.00,180.00,,OK",
    ],
    "contracts": [f"GEN-1,LOAD-A,{_FIRST_END},2.5,buyer"],
    "flows": [f"LUZON,VISAYAS,{_FIRST_END},12.5"],
    "dispatch": [f"GEN-1,{_FIRST_END},120.0,130.0,130.0,0,,,constrain_on"],
    "conditions": [f"GEN-1,must_run,{_SECOND_END}"],
    "claims-filed": ["CLM-1,2025-04-15,GENCO,constrain_on,2025-03,GEN-1"],
    "claims-documented": ["CLM-1,2025-04-22"],
    "claims-decided": ["CLM-1,2025-05-02,yes,,6500.00,25000.00"],
    "claims-approved": [
        "CLM-2,2025-04-10,GENCO,must_run,2025-02,80000.00,DU-A,3",
        "CLM-2,2025-04-10,GENCO,must_run,2025-02,80000.00,EC-B,1",
    ],
    # A CSV file cannot have comments, so the example's id carries the warning.
    "payments": ["OR-0001 (the amount is before tax),DU-A,60000.00,2025-06-20"],
    "deferrals": ["2025-04,By order of the regulator"],
    "releases": ["2025-04,2025-08-01"],
    "prior-surplus": [
        "2024-12,500000.00,2025-01-25,DU-A,300000.00",
        "2024-12,500000.00,2025-01-25,EC-B,100000.00",
    ],
    "lump-sums": ["DU-A,2025-05-20,90000.00,,,3", "DWS,2025-05-20,4000.00,EC-B,25000.00"],
    "pass-ons": ["DU-A,2025-05-20,2025-06-25,45000.00"],
    "consumption": [
        "0001234,2025-01,210.5,DU-A,2025-05-20",
        "0001234,2025-02,198,DU-A,2025-05-20",
        "0005678,2025-02,75,DU-A,2025-05-20",
    ],
    "acceptances": ["2025-03,meter_dead-0123456789ab,A. Reviewer,The plant was shut for repairs"],
    "approvals": ["2025-03,0123456789abcdef,A. Reviewer,The outage explains the losses"],
    "retractions": ["table,readings-0123456789abcdef,metering,The wrong month's file"],
    "pairs": ["GENCO,DU-A,1000.00,vatable,120.00,20.00,2025-03"],
    "figures": ["DU-A,energy,-15939.38,2025-03", "DU-A,rebate,1250.00,2025-03"],
}
# The other settings are left empty, which keeps them as they are.
_SETTINGS = {
    "from_period": "2025-03",
    "interval_minutes": "5",
    "business_days": "all",
    "surplus_source": "auto",
    "retention_percent": "10%",
    "spread_percent": "3%",
    "day_count": "360",
    "deficit": "carry",
    "tolerance_mwh": "1",
    "rate_impact_limit": "0.005",
    "review": "findings",
    "correction_documents": "credit_note",
    "strict_import": "yes",
}


def example(layout: Layout) -> list[list[str]]:
    """Return a header and some rows. `revision` is left out, since `--revision` gives it."""
    header = [_header_for(layout, field) for field in layout.fields if field.name != "revision"]
    if layout.kind == "settings":
        return [header, [_SETTINGS.get(name, "") for name in header]]
    rows = [line.split(",") for line in _EXAMPLES[layout.kind]]
    return [header, *(row + [""] * (len(header) - len(row)) for row in rows)]


def _header_for(layout: Layout, field: Field) -> str:
    """Return a field's header, preferring one that tells the kind of table among other columns."""
    if layout.distinctive_headers and layout.distinctive_headers[0] in field.aliases:
        return layout.distinctive_headers[0].replace(" ", "_")
    return field.name


def as_csv(layout: Layout) -> str:
    """Return a layout's example as CSV text."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(example(layout))
    return text.getvalue()


def write(layout: Layout, path: Path) -> None:
    """Write a layout's example to a new .xlsx or CSV file. Raises FileExistsError if it exists."""
    with path.open("xb") as file:
        if path.suffix.lower() == ".xlsx":
            _write_workbook(layout, file)
        else:
            file.write(as_csv(layout).encode())


def _write_workbook(layout: Layout, file: IO[bytes]) -> None:
    """Write a layout's example as a workbook. Only numbers are not formatted as text."""
    header, *rows = example(layout)
    workbook = Workbook()
    sheet = workbook.add_worksheet(layout.kind)
    # Excel keeps an id's leading zeros only in a cell that is formatted as text.
    text_format = Format().set_num_format("@")
    sheet.write_row(0, 0, header, Format().set_bold())
    sheet.freeze_panes(1, 0)
    for position, field in enumerate(layout.fields[: len(header)]):
        is_number = field.form in (*AMOUNT_FORMS, "whole")
        sheet.set_column_width(position, _COLUMN_WIDTH)
        if not is_number:
            sheet.set_column_format(position, text_format)
        for line, row in enumerate(rows, start=1):
            if cell := row[position]:
                sheet.write(line, position, Decimal(cell) if is_number else cell)
    file.write(workbook.save_to_buffer())
