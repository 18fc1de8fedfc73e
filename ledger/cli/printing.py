"""Prints statements and explanations."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import typer

from ledger.cli.terminal import Format, notice, print_json, print_table, printable, show

if TYPE_CHECKING:
    from ledger.audit.explanation import Node
    from ledger.domain.billing_period import PeriodAdjusted
    from ledger.messages.statement import Line, Statement
    from ledger.settlement.runs.posting import Posted, Restatement


def _lines(lines: list["Line"], output: Format, title: str) -> None:
    from ledger.messages.statement import COLUMNS

    unused = (
        ()
        if output is Format.csv or any(line.claim for line in lines)
        else ("claim", "original_member")
    )
    show(lines, [name for name in COLUMNS if name not in unused], output, title)


def print_statement(statement: "Statement", output: Format, title: str = "") -> None:
    if output is Format.json:
        print_json(statement)
        return
    _lines(
        statement.lines,
        output,
        title
        or f"{statement.run.capitalize()} statement of {statement.period}, {statement.date or 'undated'}",
    )
    if output is Format.csv:
        for note in statement.notes:
            notice(f"note: {note}")
        return
    if statement.deferred:
        print()
        _lines(statement.deferred, output, "Deferred")
    pool = statement.pool
    print()
    print_table(
        ["opening", "surplus", "corrections", "distributed", "closing", "target", "interest"],
        [
            [
                pool.opening,
                statement.surplus,
                pool.corrections,
                pool.distributed,
                pool.closing,
                pool.target,
                pool.interest,
            ]
        ],
        "Retention pool (PHP)",
    )
    for note in statement.notes:
        print(f"Note: {printable(note)}")
    if statement.seal:
        print(
            f"Seal: {statement.seal}"
            + (f"\nSigned by: {statement.seal.public_key}" if statement.seal.signature else "")
        )


def print_posted(posted: "Posted", output: Format) -> None:
    from ledger.domain.billing_period import PeriodAdjusted
    from ledger.messages.statement import Statement
    from ledger.reports.runs import summary
    from ledger.settlement.runs.posting import Restatement

    if output is Format.json:
        print_json(summary(posted))
    elif isinstance(posted, Statement):
        print_statement(posted, output)
    elif isinstance(posted, PeriodAdjusted):
        _print_adjustment(posted, output)
    elif isinstance(posted, Restatement):
        _print_restatement(posted, output)
    else:
        print(
            f"The statement of {posted.period} stands. Late interest and deadlines now follow {posted.date}."
        )


def _print_restatement(restatement: "Restatement", output: Format) -> None:
    from ledger.reports.runs import restated_periods

    restated, periods = restatement.restated, restatement.periods
    title = f"Restatement from {restated.run.period}: differences for the statement of {periods[0].bill_in}"
    _lines([line for each in periods for line in each.differences], output, title)
    if output is Format.table:
        print()
        columns = [
            "period",
            "opening",
            "surplus",
            "corrections",
            "distributed",
            "closing",
            "target",
            "interest",
        ]
        show(restated_periods(periods), columns, output, "Retention pool as restated (PHP)")
    for erratum in restated.errata:
        notice(f"erratum: the {erratum.kind} run of {erratum.run.period}: {erratum.differences[0]}")


def _print_adjustment(adjusted: "PeriodAdjusted", output: Format) -> None:
    period = adjusted.run.period
    _lines(
        adjusted.differences,
        output,
        f"Adjustment of {period}: differences for the statement of {adjusted.bill_in}",
    )
    if output is Format.table:
        print(
            f"\nThe surplus is now {adjusted.surplus:,}; a correction of {adjusted.correction:,} enters the pool."
        )


def print_tree(node: "Node") -> None:
    head, *rest = map(printable, _tree_lines(node, "", ""))
    typer.secho(head, bold=True)
    print("\n".join(rest))  # in one piece: a day's intervals are thousands of lines


def _tree_lines(node: "Node", indent: str, mark: str) -> Iterator[str]:
    value = node.exact if node.amount is None else f"{node.amount:,}"
    yield f"{indent}{mark}{node.label}{f'  {value}' if value else ''}{f'  [{node.clause}]' if node.clause else ''}"
    indent += " " * (len(mark) + 2)
    details = [
        node.formula and f"= {node.formula}",
        node.amount is not None and node.exact and f"= {node.exact}",
        node.rounding and f"rounded {node.rounding}",
        node.assumption and f"assumed: {node.assumption}",
        *(f"from {source.source} id {source.id} ({source.origin})" for source in node.sources),
    ]
    yield from (indent + detail for detail in details if detail)
    for part in node.parts:
        yield from _tree_lines(part, indent, "+ ")
    for each in node.inputs:
        yield from _tree_lines(each, indent, "* ")
