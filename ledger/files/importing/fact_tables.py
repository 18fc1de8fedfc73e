"""Turns a table of facts, such as registrations or payments, into a message for each fact.

A fact that has a mapping or a list may take several rows, with one entry in each.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from msgspec import inspect

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.importing.interval_tables import message_id, message_source
from ledger.files.layouts.catalog import FACT_KINDS, FactField, fields_of, key_column
from ledger.files.parsing.table import Table
from ledger.messages.facts import (
    Fact,
    InterventionDeclared,
    MessageRetracted,
    PaymentReceived,
    TbillPublished,
)
from ledger.messages.inbound import Message, parse, record_of
from ledger.messages.origin import Origin, Refusal
from ledger.settlement.facts.registry import GRIDS

MAX_FACT_ROWS = 200_000
# If every rate in a table is below this percentage, the rates are probably fractions.
_LOWEST_LIKELY_PERCENT = Fraction(1, 5)

# The rows of one fact share the fact's key. For these types, they share other fields instead.
_GROUPING_FIELDS: dict[type[Fact], tuple[str, ...]] = {
    InterventionDeclared: ("first_interval", "last_interval", "regions", "resources"),
    MessageRetracted: ("source", "id"),
}
# A participant may have a row in a surplus table without a value for this mapping.
_SPARSE_MAPPING = "energy_mwh"

# Values by the field names that messages use.
FactData = dict[str, Any]


@dataclass
class _FactDraft:
    """The data that a fact's rows have given so far.

    `value_lines` has the line that gave each value, by field name and by key within a mapping.
    """

    first_line: int
    data: FactData = field(default_factory=dict)
    value_lines: dict[tuple[str, str | None], int] = field(default_factory=dict)


def build_fact_messages(table: Table) -> list[Message]:
    """Return a message for each fact in a table. Raises LedgerError if any row has an error."""
    fact_type = FACT_KINDS[table.layout.kind]
    collector = _FactCollector(table, fact_type)
    try:
        for row in _read_rows(table, fact_type):
            collector.add_row(row)
    except LedgerError:
        # Go on after bad cells, so that one refusal lists every problem. That is impossible for a
        # fact with a mapping, which would seem wrong only because one of its rows is missing.
        if not table.problems or collector.has_mapping:
            raise
    drafts = collector.finish()
    _warn_of_miscased_regions(table, drafts)
    _warn_of_fractional_rates(table, drafts)
    bad_lines = table.problems.lines
    sound = [
        (draft.first_line, draft.data) for draft in drafts if draft.first_line not in bad_lines
    ]
    return build_table_messages(table, fact_type.TYPE, sound)


def _read_rows(table: Table, fact_type: type[Fact]) -> Iterator[FactData]:
    """Yield each row with its line and its revision. A T-bill row without a rate is skipped.

    Once the table has errors, it will be refused as a whole, so such a row is yielded with no
    notice.
    """
    for chunk in table.read_frames(MAX_FACT_ROWS):
        for row in chunk.iter_rows(named=True):
            lacks_rate = fact_type is TbillPublished and row["percent"] is None
            if lacks_rate and not table.problems:
                table.notify(_describe_missing_rate(row["line"], row["effective"]))
            else:
                yield row | {"revision": row.get("revision") or table.options.revision}


class _FactCollector:
    """Groups a table's rows into facts, and records the problems of rows in the table."""

    def __init__(self, table: Table, fact_type: type[Fact]) -> None:
        """Find the fields of a type of fact, and those by which its rows are grouped into facts."""
        self._table = table
        self._fact_type = fact_type
        self._fields = list(fields_of(fact_type))
        self.has_mapping = any(fact_field.is_mapping for fact_field in self._fields)
        message_names = dict(
            zip(fact_type.__struct_fields__, fact_type.__struct_encode_fields__, strict=True)
        )
        grouping_fields = _GROUPING_FIELDS.get(fact_type, fact_type.KEY)
        self._grouping_names = [message_names[name] for name in grouping_fields]
        self._drafts: dict[tuple[object, ...], _FactDraft] = {}
        self._first_lines_by_content: dict[tuple[object, ...], int] = {}
        # The line of each row that is identical to an earlier row, and the earlier row's line.
        self._repeats: list[tuple[int, int]] = []

    def add_row(self, row: FactData) -> None:
        """Add a row's values to the fact that has the same key and revision."""
        line = row["line"]
        content = tuple(value for name, value in row.items() if name != "line")
        first_line = self._first_lines_by_content.setdefault(content, line)
        if first_line != line:
            self._repeats.append((line, first_line))
        key = (int(row["revision"]), *(row.get(name) for name in self._grouping_names))
        draft = self._drafts.setdefault(key, _FactDraft(line))
        for fact_field in self._fields:
            if fact_field.is_mapping:
                self._add_mapping_entry(draft, fact_field, row)
            elif row.get(fact_field.name) is not None:
                self._add_value(draft, fact_field, row)

    def _add_value(self, draft: _FactDraft, fact_field: FactField, row: FactData) -> None:
        """Add a cell to a draft. The items of a list are joined with those of earlier rows."""
        name = fact_field.name
        if isinstance(fact_field.type, inspect.ListType):
            items = [*draft.data.get(name, ()), *row[name].split("\n")]
            draft.data[name] = list(dict.fromkeys(items))
        else:
            value = _convert_cell(row[name], fact_field.type)
            self._set_once(draft, name, value, line=row["line"])

    def _add_mapping_entry(self, draft: _FactDraft, fact_field: FactField, row: FactData) -> None:
        """Add the entry that a row gives a mapping, such as one participant's amount."""
        name = fact_field.name
        key_name = key_column(self._table.layout.kind, name)
        value = row.get(name)
        key = row.get(key_name)
        if value is not None and key is not None:
            self._set_once(draft, name, value, line=row["line"], mapping_key=key)
        elif value is not None:
            problem = _describe_missing_value(f"the cell is empty, but `{name}` has a value")
            self._table.add_problem(row["line"], key_name, problem)
        elif key is not None and (fact_field.required or name != _SPARSE_MAPPING):
            message = f"the cell is empty, but `{key_name}` has a value"
            problem = Diagnostic("missing_value", message, hint="fill it in, with 0 for none")
            self._table.add_problem(row["line"], name, problem)

    def _set_once(
        self,
        draft: _FactDraft,
        name: str,
        value: object,
        *,
        line: int,
        mapping_key: str | None = None,
    ) -> None:
        """Set a field, or an entry of a mapping. It is a problem if another row disagrees."""
        if mapping_key is None:
            existing = draft.data.setdefault(name, value)
        else:
            existing = draft.data.setdefault(name, {}).setdefault(mapping_key, value)
        earlier_line = draft.value_lines.setdefault((name, mapping_key), line)
        if existing != value:
            problem = Diagnostic(
                "conflicting_values",
                f"row {earlier_line} gives a different value for the same fact",
                hint="keep only one of the two rows",
                values={"other_row": earlier_line},
            )
            self._table.add_problem(line, name, problem)

    def finish(self) -> list[_FactDraft]:
        """Check that each fact has its required fields, report repeated rows, and return them."""
        required_fields = [fact_field for fact_field in self._fields if fact_field.required]
        for draft in self._drafts.values():
            for fact_field in required_fields:
                if fact_field.is_mapping:
                    draft.data.setdefault(fact_field.name, {})
                elif fact_field.name not in draft.data:
                    problem = _describe_missing_value("the value is missing")
                    self._table.add_problem(draft.first_line, fact_field.name, problem)
        if self._repeats:
            self._table.notify(_describe_repeats(self._repeats, self._fact_type))
        return list(self._drafts.values())


def _convert_cell(text: Any, field_type: inspect.Type) -> object:
    """Convert a parsed cell to a boolean or an integer if its field is one. Others stay text."""
    if isinstance(field_type, inspect.BoolType):
        return text == "yes"
    is_numeric_choice = isinstance(field_type, inspect.LiteralType) and text.isdigit()
    if isinstance(field_type, inspect.IntType) or is_numeric_choice:
        return int(text)
    return text


def _describe_missing_value(message: str) -> Diagnostic:
    return Diagnostic("missing_value", message, hint="fill it in")


def _describe_missing_rate(line: int, effective: str) -> Diagnostic:
    return Diagnostic(
        "tbill_row_skipped",
        f"row {line} has no rate for {effective}, so the previous rate remains in effect",
        hint="if there was an auction, fill in its rate and import the table again",
        values={"row": line, "effective": effective},
    )


def _describe_repeats(repeats: list[tuple[int, int]], fact_type: type[Fact]) -> Diagnostic:
    """Describe the rows that are identical to earlier ones, given as pairs of the two lines."""
    line, earlier_line = repeats[0]
    hint = "if they should differ, correct the file and import it with --replace"
    if fact_type is PaymentReceived:
        hint = "if they are separate payments, give each its own id in a `payment` column"
    return Diagnostic(
        "repeated_rows",
        f"row {line} repeats row {earlier_line}",
        f"Identical rows count once, and are not added up. The table has {len(repeats):,} of them.",
        hint,
        {"row": line, "other_row": earlier_line, "count": len(repeats)},
    )


def _warn_of_miscased_regions(table: Table, drafts: list[_FactDraft]) -> None:
    """Warn of a region such as `Luzon`, which differs from the operator's `LUZON` only in case."""
    regions = set()
    for draft in drafts:
        regions.update(draft.data.get("regions", [draft.data.get("region", "")]))
    for region in sorted(regions):
        if region not in GRIDS and region.upper() in GRIDS:
            warning = Diagnostic(
                "region_case_differs",
                f"`{region}` is not the same region as `{region.upper()}`, which IEMOP's files use",
                "Ids are case-sensitive.",
                f"if you mean that region, write {region.upper()} and import with --replace",
                {"region": region},
            )
            table.notify(warning)


def _warn_of_fractional_rates(table: Table, drafts: list[_FactDraft]) -> None:
    """Warn if a table's rates are all so low that they look like fractions, such as 0.055."""
    rates = [Fraction(draft.data["percent"]) for draft in drafts if "percent" in draft.data]
    if rates and max(rates) < _LOWEST_LIKELY_PERCENT and not table.problems:
        warning = Diagnostic(
            "rates_look_like_fractions",
            "every rate in the table is below 0.2 %",
            "Rates are read as percentages, so 5.5 % must be written as 5.5 and not as 0.055.",
            "if these are fractions, correct them and import the file with a higher --revision",
        )
        table.notify(warning)


def build_fact_message(
    message_type: str, data: FactData, source: str, origin: Origin
) -> Message | Refusal:
    """Check a fact's data as any inbound message is checked, and give it an id from its content."""
    (result,) = parse([record_of(message_type, data, source, "draft", origin)])
    if isinstance(result, Message):
        # The id depends on the checked fact, so the record has to be made a second time.
        subject = message_type.split(".")[1]
        result.id = message_id(subject, result.digest)
        result.record = record_of(message_type, result.fact, source, result.id, origin)
    return result


def build_table_messages(
    table: Table, message_type: str, facts: Iterable[tuple[int, FactData]]
) -> list[Message]:
    """Return a message for each pair of a line and a fact's data.

    Raises LedgerError if any of them is invalid, or if the table has any other problem.
    """
    messages = []
    for line, data in facts:
        result = build_fact_message(
            message_type, data, message_source(table), Origin(table.name, line)
        )
        if isinstance(result, Message):
            messages.append(result)
        else:
            field_path = str(result.problem.values.get("field", ""))
            top_level_field = re.split(r"\W", field_path)[0]
            table.add_problem(line, top_level_field, result.problem)
    table.problems.raise_if_any()
    return messages
