"""Every link in the manual leads to a file, and to a heading if it names one."""

import re

import pytest

from tests.manual.steps import PAGES, ROOT

CODE_BLOCK = re.compile(r"^```.*?^```$", re.M | re.S)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)")
HEADING = re.compile(r"^#+ (.*)$", re.M)


def read_prose(page):
    return CODE_BLOCK.sub("", page.read_text("utf-8"))


def list_anchors(page):
    """Return the anchors that GitHub gives to a page's headings."""
    headings = HEADING.findall(read_prose(page))
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def is_broken(page, path, anchor):
    target = page.parent / path if path else page
    return not target.exists() or (anchor and anchor not in list_anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_of_a_page_lead_somewhere(page):
    links = LINK.findall(read_prose(page))
    assert [link for link in links if is_broken(page, *link)] == []
