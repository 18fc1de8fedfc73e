"""Read the examples on a page of the manual. docs/contributing.md describes their syntax."""

import doctest
import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/**/*.md"))]

_BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```$", re.M | re.S)
# A command, with the lines that continue it after a backslash, and then its output.
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.M)
_EXIT_STATUS = re.compile(r"# exits (\d+)")


@dataclass(frozen=True)
class Step:
    """A shell command, and what the page says that it does. `output` is None if not compared."""

    line: int
    command: str
    output: str | None = None
    status: int = 0

    def accepts_output(self, printed):
        if self.output is None:
            return True
        checker = doctest.OutputChecker()
        return checker.check_output(_trim(self.output), _trim(printed), doctest.ELLIPSIS)


def read_steps(text):
    """Yield the steps of a page's Markdown in order."""
    for block in _BLOCK.finditer(text):
        language, filename, body = block.groups()
        line = text.count("\n", 0, block.start(3)) + 1
        if filename:
            yield Step(line, _with_input(f"cat > {filename}", body))
        elif language == "python":
            yield Step(line, _with_input("python -", body))
        elif language == "pycon":
            yield Step(line, _with_input("python -m doctest -o ELLIPSIS /dev/stdin", body))
        elif language == "console":
            yield from _read_console(body, line)


def _read_console(body, first_line):
    for match in _COMMAND.finditer(body):
        command, output = match.groups()
        line = first_line + body.count("\n", 0, match.start())
        status = _EXIT_STATUS.search(command)
        in_background = command.endswith(" &")
        yield Step(
            line, command, None if in_background else output, int(status[1]) if status else 0
        )


def _with_input(command, text):
    return f"{command} <<'END_OF_BLOCK'\n{text}END_OF_BLOCK"


def _trim(text):
    """Remove the white space that a reader cannot see."""
    return "\n".join(line.rstrip() for line in text.splitlines()).strip("\n")
