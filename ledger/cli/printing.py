"""Prints statements and explanations."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import typer

from ledger.cli.terminal import Format, notice, print_json, print_table, printable, show

if TYPE_CHECKING:
    from ledger.audit.explanation import Node
    from ledger.domain.billing_period import Adjusted
    from ledger.messages.statement import Line, Statement


def _lines(lines: list["Line"], output: Format, title: str) -> None:
    from ledger.messages.statement import COLUMNS

    unused = () if output is Format.csv or any(line.claim for line in lines) else ("claim", "original_member")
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


def print_adjustment(adjusted: "Adjusted", output: Format) -> None:
    period = adjusted.run.period
    if output is Format.json:
        figures = {
            "surplus": adjusted.surplus,
            "correction": adjusted.correction,
            "bill_in": adjusted.bill_in,
        }
        print_json({"period": period, "run": "adjustment", **figures, "lines": adjusted.differences})
        return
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
