"""Writes the generated pages. Usage: python -m tools.reference"""

from tools.reference.pages import OUTPUT_FOLDER, PAGES, render_page

for name in PAGES:
    (OUTPUT_FOLDER / name).write_text(render_page(name), "utf-8", newline="\n")
