"""The product away from its checkout."""

import subprocess
import sys
import zipfile

from tests.wheel import ROOT, build_wheel, install_wheel


def test_the_wheel_holds_every_file_of_the_source_and_runs_the_demo_twice(tmp_path):
    wheel = build_wheel(tmp_path)
    source = (
        path
        for top in ("ledger", "consumers")
        for path in (ROOT / top).rglob("*.*")
        if path.suffix != ".pyc"
    )
    assert {path.relative_to(ROOT).as_posix() for path in source} <= {
        *zipfile.ZipFile(wheel).namelist()
    }

    environment = tmp_path / "venv"
    commands = install_wheel(wheel, environment)

    def run(program, *arguments):
        return subprocess.check_output(
            [commands / program, *arguments], cwd=tmp_path, encoding="utf-8"
        )

    assert str(environment) in run("python", "-c", "import ledger; print(ledger.__file__)")
    assert "lines are as issued" in (first := run("wesm-ledger", "demo"))
    assert run("wesm-ledger", "demo") == first
    assert "follow" in run("wesm-kafka", "--help")


def test_the_demo_through_kafka_reaches_invoicing_and_replays(tmp_path):
    (tmp_path / ".demo").mkdir()
    (tmp_path / ".demo" / "ledger.db").write_text("left by an earlier demo")
    printed = subprocess.check_output(
        [sys.executable, "-m", "consumers.demo"], cwd=tmp_path, encoding="utf-8"
    )
    assert ["wesm.statement.issued", "6"] in [line.split() for line in printed.splitlines()]
    assert "lines are as issued" in printed
