"""The product away from its checkout."""

import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[2]


def test_the_wheel_holds_every_file_of_the_source_and_runs_the_demo_twice(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    source = (
        path
        for top in ("ledger", "consumers")
        for path in (ROOT / top).rglob("*.*")
        if path.suffix != ".pyc"
    )
    assert {path.relative_to(ROOT).as_posix() for path in source} <= {
        *zipfile.ZipFile(wheel).namelist()
    }

    # A new environment that borrows the dependencies, but not the link to this checkout.
    home, libraries = tmp_path / "venv", sysconfig.get_path("purelib")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", home], check=True)
    pip = [sys.executable, "-m", "pip", "--python", home / "bin" / "python"]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", "--no-index", wheel], check=True)
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(libraries)

    def run(program, *arguments):
        return subprocess.check_output(
            [home / "bin" / program, *arguments], cwd=tmp_path, encoding="utf-8"
        )

    assert str(home) in run("python", "-c", "import ledger; print(ledger.__file__)")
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
