"""Every example in the manual runs from an installed wheel, and prints what its page shows."""

import pytest

from tests.manual.shell import run_page
from tests.manual.steps import PAGES, ROOT, read_steps
from tests.wheel import build_wheel, install_wheel

PAGES_WITH_EXAMPLES = [page for page in PAGES if any(read_steps(page.read_text("utf-8")))]


@pytest.fixture(scope="session")
def commands(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    return install_wheel(build_wheel(folder), folder / "venv")


def describe(result):
    return (
        f"line {result.step.line}: $ {result.step.command}\n"
        f"--- documented, with exit status {result.step.status}\n{result.step.output or ''}"
        f"--- printed, with exit status {result.status}\n{result.output}"
    )


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_of_a_page_do_what_it_says(page, commands, tmp_path):
    results = run_page(page, tmp_path, commands)
    if failures := [describe(result) for result in results if not result.is_as_documented]:
        pytest.fail("\n\n".join(failures), pytrace=False)
    assert len(results) == len(list(read_steps(page.read_text("utf-8"))))


@pytest.mark.parametrize(
    ("language", "example", "is_true"),
    [
        ("console", "$ echo 1,450.00 \\\n  PHP\n1,450.00 PHP", True),
        ("console", "$ seq 5\n1\n...\n5", True),
        ("console", "$ false  # exits 1", True),
        ("pycon", ">>> 1 + 1\n2", True),
        ("console", "$ echo 1,450.01\n1,450.00", False),
        ("console", "$ echo warning >&2", False),
        ("console", "$ false", False),
        ("console", "$ true  # exits 1", False),
        ("pycon", ">>> 1 + 1\n3", False),
        ("python", "raise ValueError", False),
    ],
)
def test_a_false_example_is_noticed(language, example, is_true, commands, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```{language}\n{example}\n```\n")
    (result,) = run_page(page, tmp_path, commands)
    assert result.is_as_documented == is_true
