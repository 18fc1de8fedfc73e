"""Writes small files, and gives what the reader makes of them in the plain form of a message."""

import json
import zipfile

import xlsxwriter

from ledger.files.importing.reader import read
from ledger.files.options import ImportOptions
from ledger.messages.codec import to_builtins
from ledger.messages.origin import Refusal
from ledger.messages.rendering import rows_json

RESULTS = "TIME_INTERVAL,REGION_NAME,RESOURCE_NAME,PRICING_FLAG,LMP,SCHED_MW,LMP_SMP,LMP_LOSS,LMP_CONGESTION"


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def workbook(path, **sheets):
    """A cell is a value, or a value and its number format."""
    with xlsxwriter.Workbook(path, {"default_date_format": "m/d/yy h:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for line, row in enumerate(rows):
                for n, cell in enumerate(row):
                    value, shown = cell if isinstance(cell, tuple) else (cell, None)
                    sheet.write(line, n, value, shown and book.add_format({"num_format": shown}))
    return path


def published(*lines):
    """Lines as IEMOP ends them."""
    return "".join(f"{line},\r\n" for line in lines) + "EOF\r\n"


def taken(path, notices=None, **options):
    """Each type of message, less `wesm.`, with its rows or with its facts' data."""
    result = {}
    notices = [] if notices is None else notices
    for each in read([path], ImportOptions(**options), lambda notice: notices.append(str(notice))):
        assert not isinstance(each, Refusal), str(each)
        kind = each.fact.TYPE if each.fact else each.rows.kind.type
        data = (
            [to_builtins(each.fact)]
            if each.fact
            else json.loads(rows_json(each.rows))[each.start : each.stop]
        )
        result.setdefault(kind.removeprefix("wesm."), []).extend(data)
    return result


def refusal(path, **options):
    """Why the file is refused, with nothing taken from it."""
    results = list(read([path], ImportOptions(**options), lambda notice: None))
    assert [type(each) for each in results] == [Refusal], results
    assert path.name in str(results[0])
    return results[0].reason
