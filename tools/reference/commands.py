"""The page of commands, from their help texts."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import typer

from consumers.cli import app as kafka_app
from ledger.cli.main import app as ledger_app
from tools.reference.descriptions import require_description
from tools.reference.markdown import (
    format_choices,
    format_code,
    format_code_block,
    format_link,
    format_list,
    format_paragraphs,
    format_table,
)

# Typer keeps the classes of its commands and parameters in a private module.
TyperCommand = Any
TyperParameter = Any

# These options are described once, and not under each command that has them.
_COMMON_FLAGS = ("--db", "--format", "--kafka", "--topic-prefix")
_COMMON_OPTIONS = "Common options"
_VARIABLES = "Environment variables"
_PARAMETER_HEADINGS = ("Argument or option", "Default", "Description")
# A help text states its own default in this form if the default is calculated, such as today.
_STATED_DEFAULT = re.compile(r"\[default: (.*)\]")


class CommandEntry(NamedTuple):
    """A command, with its full name such as `wesm-ledger token add` and its section of the help."""

    name: str
    section: str
    command: TyperCommand


class ParameterRow(NamedTuple):
    """The cells of an argument's or an option's row, in Markdown."""

    syntax: str
    default: str
    description: str


def render_blocks() -> Iterator[str]:
    """Yield the contents list, what the commands have in common, and then each command."""
    entries = [
        *list_commands(typer.main.get_command(ledger_app), "wesm-ledger", "Commands"),
        *list_commands(typer.main.get_command(kafka_app), "wesm-kafka", "Kafka service"),
    ]
    sections = {title: list(group) for title, group in groupby(entries, lambda item: item.section)}
    common_rows = _find_common_options(entries)
    yield "## Contents"
    yield format_table(("Section", "Commands"), _list_contents(sections))
    yield f"## {_COMMON_OPTIONS}"
    yield format_table(("Option", "Default", "Description"), common_rows)
    yield f"## {_VARIABLES}"
    yield "If an option and its variable are both given, the option applies."
    yield format_table(("Variable", "Option"), _list_variables(entries))
    for title, section_entries in sections.items():
        yield f"## {title}"
        for entry in section_entries:
            yield from render_command(entry, common_rows)


def list_commands(group: TyperCommand, prefix: str, section: str) -> Iterator[CommandEntry]:
    """Yield a group's commands, at any depth. `section` is for those that name no section."""
    for name, command in group.commands.items():
        panel = command.rich_help_panel
        own_section = panel if isinstance(panel, str) else section
        if hasattr(command, "commands"):
            yield from list_commands(command, f"{prefix} {name}", own_section)
        else:
            yield CommandEntry(f"{prefix} {name}", own_section, command)


def _list_contents(sections: dict[str, list[CommandEntry]]) -> Iterator[tuple[str, str]]:
    """Yield a link to each section, with links to its commands."""
    for title, entries in sections.items():
        links = [
            format_link(entry.name, label=format_code(entry.name.removeprefix("wesm-ledger ")))
            for entry in entries
        ]
        yield format_link(title), ", ".join(links)


def _find_common_options(entries: list[CommandEntry]) -> list[ParameterRow]:
    """Return the row of each common flag, as the first command that has the flag describes it."""
    rows: dict[str, ParameterRow] = {}
    for entry in entries:
        for parameter in entry.command.params:
            rows.setdefault(parameter.opts[0], _describe_parameter(parameter, entry.name))
    return [rows[flag] for flag in _COMMON_FLAGS]


def _list_variables(entries: list[CommandEntry]) -> list[tuple[str, str]]:
    """Return each environment variable that gives the value of an option, with that option."""
    flags = defaultdict(set)
    for entry in entries:
        for parameter in entry.command.params:
            if parameter.envvar:
                flags[parameter.envvar].add(format_code(parameter.opts[0]))
    return [(format_code(name), format_list(sorted(flags[name]))) for name in sorted(flags)]


def render_command(entry: CommandEntry, common_rows: list[ParameterRow]) -> Iterator[str]:
    """Yield a command's heading, description, usage, options and example."""
    command = entry.command
    yield f"### {format_code(entry.name)}"
    yield format_paragraphs(_mark_up_help(require_description(command.help, entry.name)))
    yield format_code_block("text", _format_usage(entry))
    own_rows = []
    common_flags = []
    for parameter in sorted(command.params, key=_is_option):
        row = _describe_parameter(parameter, entry.name)
        if row in common_rows:
            common_flags.append(format_code(parameter.opts[0]))
        else:
            own_rows.append(row)
    if own_rows:
        yield format_table(_PARAMETER_HEADINGS, own_rows)
    if common_flags:
        yield f"{format_link(_COMMON_OPTIONS)}: {', '.join(sorted(common_flags))}."
    example = require_description(command.epilog, f"an example of {entry.name}")
    yield f"Example: {format_code(example.partition('Example: ')[2])}"


def _is_option(parameter: TyperParameter) -> bool:
    return bool(parameter.param_type_name == "option")


def _format_usage(entry: CommandEntry) -> str:
    """Return the command's name with its arguments, its required options and `[OPTIONS]`."""
    words = [entry.name]
    for parameter in sorted(entry.command.params, key=_is_option):
        if not _is_option(parameter):
            words.append(_name_value(parameter))
        elif parameter.required:
            words += [parameter.opts[0], _name_value(parameter)]
    if any(_is_option(parameter) and not parameter.required for parameter in entry.command.params):
        words.append("[OPTIONS]")
    return " ".join(words)


def _name_value(parameter: TyperParameter) -> str:
    """Return the placeholder for a parameter's value, such as `DATE`."""
    if parameter.metavar:
        return str(parameter.metavar)
    name = parameter.opts[0].removeprefix("--")
    return str(name.upper())


def _describe_parameter(parameter: TyperParameter, command_name: str) -> ParameterRow:
    """Return the row of an argument or an option."""
    help_text = require_description(parameter.help, f"{parameter.opts[0]} of {command_name}")
    description = _mark_up_help(_STATED_DEFAULT.sub("", help_text))
    if choices := getattr(parameter.type, "choices", None):
        description += f" Give {format_choices(choices)}."
    return ParameterRow(_format_syntax(parameter), _format_default(parameter), description)


def _format_syntax(parameter: TyperParameter) -> str:
    """Return each way to write a parameter, such as `--output FILE` and `-o FILE`."""
    if not _is_option(parameter):
        return format_code(_name_value(parameter).strip("[]"))
    value = "" if parameter.is_flag else f" {_name_value(parameter)}"
    return ", ".join(format_code(flag + value) for flag in parameter.opts)


def _format_default(parameter: TyperParameter) -> str:
    """Return a parameter's default, "required", or nothing if it is absent by default."""
    if parameter.required:
        return "required"
    if stated := _STATED_DEFAULT.search(parameter.help):
        return stated[1]
    default = parameter.default
    if default is None or default is False or default == "":
        return ""
    return format_code(default)


def _mark_up_help(text: str) -> str:
    """Format a help text's flags and its 'quoted values' as code, unless they are code already."""
    literal = r"`[^`]*`|(?<!\w)'[^']+'(?!\w)|--[a-z][a-z-]*"
    return re.sub(literal, lambda match: format_code(match[0].strip("`'")), text)
