"""Writes small files, and gives what the reader makes of them in the plain form of a message."""

import json
import shlex
import zipfile
from pathlib import Path

import xlsxwriter

from ledger.files.importing.reader import read
from ledger.files.options import ImportOptions
from ledger.messages.codec import to_builtins
from ledger.messages.origin import Refusal
from ledger.messages.rendering import rows_json

FAULTS = Path(__file__).parent / "faults"
RESULTS = (
    "TIME_INTERVAL,REGION_NAME,RESOURCE_NAME,PRICING_FLAG,"
    "LMP,SCHED_MW,LMP_SMP,LMP_LOSS,LMP_CONGESTION"
)
# A file may need several flags, and may be refused for one of them at a time.
MAX_ADVICE_STEPS = 3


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
    """Return each type of message, less `wesm.`, with its rows or with its facts' data."""
    result = {}
    notices = [] if notices is None else notices
    for message in read([path], ImportOptions(**options), notices.append):
        assert not isinstance(message, Refusal), str(message)
        if message.fact:
            kind = message.fact.TYPE
            data = [to_builtins(message.fact)]
        else:
            kind = message.rows.kind.type
            data = json.loads(rows_json(message.rows))[message.start : message.stop]
        result.setdefault(kind.removeprefix("wesm."), []).extend(data)
    return result


def notices_of(path, **options):
    """Return the notices about a file, whether or not it is refused."""
    notices = []
    list(read([path], ImportOptions(**options), notices.append))
    return notices


def refusal(path, **options):
    """Return why a file is refused. Check that nothing came from it, and that the advice works."""
    (result,) = read([path], ImportOptions(**options), lambda notice: None)
    assert isinstance(result, Refusal), result
    assert path.name in str(result.origin)
    check_advice(path, result.problem, options, MAX_ADVICE_STEPS)
    return result.problem


def place(problem):
    """Return a refusal's code, row and column."""
    return problem.code, problem.values.get("row"), problem.values.get("column")


def check_advice(path, problem, options, steps_left):
    """Check that the file is read with each alternative among a refusal's complete flags."""
    for flags in problem.values.get("flags", []):
        assert all(word in problem.hint for word in flags.split()), f"{flags} is not in the hint"
        advised = with_flags(options, flags)
        for result in read([path], ImportOptions(**advised), lambda notice: None):
            if isinstance(result, Refusal):
                leads_on = steps_left > 1 and result.problem.values.get("flags")
                assert leads_on and result.problem != problem, f"{flags} gave: {result}"
                check_advice(path, result.problem, advised, steps_left - 1)


def with_flags(options, flags):
    """Return the arguments of ImportOptions after adding flags as they are typed in a shell."""
    options = dict(options)
    words = shlex.split(flags)
    for flag, value in zip(words[::2], words[1::2], strict=True):
        if flag == "--column":
            options["columns"] = [*options.get("columns", ()), value]
        else:
            options[flag.removeprefix("--")] = int(value) if flag == "--minutes" else value
    return options
