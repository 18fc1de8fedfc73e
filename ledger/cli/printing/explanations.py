"""Prints explanations, which are trees of amounts, formulas and source messages."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from ledger.cli.options import Format
from ledger.cli.terminal import print_diagnostic, print_heading, print_json, print_rows, print_text
from ledger.diagnostics import Diagnostic, as_diagnostic
from ledger.service.audit import flatten_tree

if TYPE_CHECKING:
    from ledger.service.results import Explanation, Node, PairsExplained

_LEGEND = "A + marks a part of the amount above it, and a * marks an input to its formula."


def print_explanation(explanation: "Explanation", output: Format) -> None:
    """Print the explanation of a participant's statement lines."""
    trees = [line.tree for line in explanation.lines]
    if output is Format.json:
        print_json(explanation)
    elif output is Format.csv:
        _print_trees_as_csv(trees, "line")
    else:
        _print_trees(trees)
        print(f"Total: {explanation.total:,}. {_LEGEND}")
        for sentence in (*explanation.approvals, *explanation.acceptances):
            print_text(sentence)
    if explanation.erratum:
        print_diagnostic(as_diagnostic(explanation.erratum).located("erratum"), "note")
    collapsed_days = (row["day"] for tree in trees for row in flatten_tree(tree) if row["day"])
    if first_day := next(collapsed_days, None):
        notice = Diagnostic(
            "intervals_not_shown",
            "some trading dates are shown without their intervals and messages",
            hint=f"add --day {first_day} to show one date, or --all-intervals to show all",
        )
        print_diagnostic(notice, "note")


def print_pair_explanation(explanation: "PairsExplained", output: Format) -> None:
    """Print the explanation of a participant's sales and purchases with each counterparty."""
    if output is Format.json:
        print_json(explanation)
    elif output is Format.csv:
        _print_trees_as_csv(explanation.trees, "pair")
    else:
        _print_trees(explanation.trees)
        print(_LEGEND)


def _print_trees_as_csv(trees: "Sequence[Node]", root_role: str) -> None:
    """Print a CSV row for each node. `root_role` fills the `role` column of each tree's root."""
    first_row = next(flatten_tree(trees[0]))
    columns = [column for column in first_row if column != "day"]
    rows = (row for tree in trees for row in flatten_tree(tree, role=root_role))
    print_rows(rows, columns, Format.csv)


def _print_trees(trees: "Iterable[Node]") -> None:
    for tree in trees:
        heading, *body = _format_tree(tree, indent="", marker="")
        print_heading(heading)
        # One write for the whole tree, because a day's intervals are thousands of lines.
        print_text("\n".join(body))
        print()


def _format_tree(node: "Node", indent: str, marker: str) -> Iterator[str]:
    """Yield the lines of text for a node and, further indented, for its parts and its inputs."""
    heading = f"{indent}{marker}{node.label}"
    value = node.exact if node.amount is None else f"{node.amount:,}"
    if value:
        heading += f"  {value}"
    if node.clause:
        heading += f"  [{node.clause}]"
    yield heading
    child_indent = indent + " " * len(marker) + "  "
    for detail in _format_details(node):
        yield child_indent + detail
    for part in node.parts:
        yield from _format_tree(part, child_indent, "+ ")
    for formula_input in node.inputs:
        yield from _format_tree(formula_input, child_indent, "* ")


def _format_details(node: "Node") -> Iterator[str]:
    """Yield a node's formula, unrounded value, rounding, assumption and source messages."""
    if node.formula:
        yield f"= {node.formula}"
    if node.amount is not None and node.exact:
        yield f"= {node.exact}"
    if node.rounding:
        yield f"rounded {node.rounding}"
    if node.assumption:
        yield f"assumed: {node.assumption}"
    for source in node.sources:
        yield f"from {source.source} id {source.id} ({source.origin})"
