"""Runs a command as a process of its own, forked from one that has done the imports.

That saves a second.
"""

import multiprocessing
import os
import signal
import sys
from importlib import import_module
from subprocess import CompletedProcess, run
from uuid import uuid4

_PROGRAMS = {"wesm-kafka": "consumers.cli", "wesm-ledger": "ledger.cli.main"}
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *_PROGRAMS.values(),
        "consumers.app",
        "consumers.resume",
        "consumers.send",
        "holidays.countries",
        "ledger.api",
        "ledger.audit.reconcile",
        "ledger.cli.printing.imports",
        "ledger.store.postgres",
        "pytest",
    ]
)


def _run(program, arguments, environment, files, prepare, folder):
    os.chdir(folder)
    for number, file in enumerate(files, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_APPEND), number)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = [program, *arguments]
    if prepare:
        prepare()
    import_module(_PROGRAMS[program]).main()


class Forked:
    """Like Popen, with standard error in `file`. `prepare` is called in the new process first."""

    def __init__(self, file, *arguments, program="wesm-kafka", env=None, prepare=None, cwd="."):
        self.file, self._output = file, file.with_suffix(".out")
        for each in (files := (self._output, file)):
            each.touch()
        given = (
            program,
            list(map(str, arguments)),
            dict(os.environ | (env or {})),
            files,
            prepare,
            cwd,
        )
        self._process = _CONTEXT.Process(target=_run, args=given, daemon=True)
        self._process.start()
        self.pid, self.kill, self.terminate = (
            self._process.pid,
            self._process.kill,
            self._process.terminate,
        )

    @property
    def output(self):
        return self._output.read_text()

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        assert self.poll() is not None, f"it is still running; see {self.file}"
        return self.poll()

    def freeze(self):
        os.kill(self.pid, signal.SIGSTOP)

    def thaw(self):
        os.kill(self.pid, signal.SIGCONT)


def finished(words, cwd, env):
    """Run any command to its end, forking those of the ledger."""
    if words[0] not in _PROGRAMS:
        return run(words, cwd=cwd, env=env, capture_output=True, text=True, timeout=120)
    process = Forked(cwd / f"{uuid4().hex}.log", *words[1:], program=words[0], env=env, cwd=cwd)
    return CompletedProcess(words, process.wait(120), process.output, process.file.read_text())
