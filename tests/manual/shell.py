"""Run the examples on a page of the manual in one shell."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from consumers.embedded import free_port
from tests.manual.steps import ROOT, Step, read_steps

_PAGE_SECONDS = 400
_PORTS_IN_PAGES = ("9092", "8000", "8080")
_PORT = re.compile(r"(127\.0\.0\.1:|port[ =])(\d+)")


@dataclass(frozen=True)
class Result:
    """What a step did. `status` is None if the step did not end in time."""

    step: Step
    output: str
    status: int | None

    @property
    def is_as_documented(self):
        return self.status == self.step.status and self.step.accepts_output(self.output)


def run_page(page, folder, commands):
    """Run a page in a new folder, with `commands` first on the path, and return each result.

    The page stops at the first step that has the wrong exit status.
    """
    work = folder / "work"
    outputs = folder / "outputs"
    work.mkdir()
    outputs.mkdir()
    # A guide starts from the wheel, which has no examples.
    if page.parent.name != "guides":
        (work / "examples").symlink_to(ROOT / "examples")

    steps = list(read_steps(page.read_text("utf-8")))
    free_ports = {port: str(free_port()) for port in _PORTS_IN_PAGES}
    script = folder / "page.sh"
    script.write_text(_replace_ports(_write_script(steps, outputs), free_ports), "utf-8")
    _run_script(script, work, commands)

    documented_ports = {free: documented for documented, free in free_ports.items()}
    results = []
    for number, step in enumerate(steps):
        output_file = outputs / f"{number}.txt"
        status_file = outputs / f"{number}.status"
        if output_file.exists():
            output = _replace_ports(output_file.read_text("utf-8"), documented_ports)
            status = int(status_file.read_text()) if status_file.exists() else None
            results.append(Result(step, output, status))
    return results


def _write_script(steps, outputs):
    lines = []
    for number, step in enumerate(steps):
        lines += [
            f"exec >'{outputs}/{number}.txt' 2>&1",
            step.command,
            "step_status=$?",
            f"echo $step_status >'{outputs}/{number}.status'",
            f"test $step_status = {step.status} || exit",
        ]
    return "\n".join(lines) + "\n"


def _replace_ports(text, ports):
    return _PORT.sub(lambda match: match[1] + ports.get(match[2], match[2]), text)


def _run_script(script, work, commands):
    """Run a script in a process group of its own, and then end what it left in the background."""
    folders = [str(commands), str(Path(sys.executable).parent), os.environ["PATH"]]
    environment = {name: text for name, text in os.environ.items() if not name.startswith("WESM_")}
    environment |= {"PATH": os.pathsep.join(folders), "COLUMNS": "100"}
    with subprocess.Popen(
        ["bash", script],
        cwd=work,
        env=environment,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
    ) as shell:
        with suppress(subprocess.TimeoutExpired):
            shell.wait(_PAGE_SECONDS)
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
