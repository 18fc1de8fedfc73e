"""`python -m tests.manual PAGE` prints a page's commands with their real output."""

import sys
import tempfile
from pathlib import Path

from tests.manual.shell import run_page


def main(page):
    with tempfile.TemporaryDirectory() as folder:
        results = run_page(Path(page).resolve(), Path(folder), Path(sys.executable).parent)
    for result in results:
        if not result.is_as_documented:
            print(f"--- line {result.step.line} differs; the exit status was {result.status}")
        print(f"$ {result.step.command}")
        print(result.output, end="")


if __name__ == "__main__":
    main(*sys.argv[1:])
