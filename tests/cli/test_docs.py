"""Each page's `sh` and `python` blocks run in order, beside the examples and the demo as
`ledger.db`.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.M | re.S)


def script_of(page):
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            yield f"python - <<'END_OF_BLOCK'\n{text}END_OF_BLOCK\n"
        else:
            yield re.sub(
                r"^(.*?)\s*# exits 1.*$",
                r"status=0; \1 || status=$?; test $status = 1",
                text,
                flags=re.M,
            )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(script_of(page))], ids=lambda page: page.name
)
def test_the_commands_of_a_page_do_as_it_says(page, demo, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = "".join(script_of(page))
    done = subprocess.run(
        ["bash", "-exc", script], cwd=tmp_path, env=env, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
