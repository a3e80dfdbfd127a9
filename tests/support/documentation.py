"""The README and the pages under docs/."""

import re

from support.processes import ROOT

PAGES = {path.stem: path for path in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"))}


def read_documentation(*pages):
    return "\n".join(PAGES[page].read_text("utf-8") for page in pages)


def list_code_blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", read_documentation(page), re.DOTALL)
    assert found
    return found


def list_console_commands(page):
    """Each command of the page's console blocks, with the lines that the page shows it to print."""
    listed = []
    for line in "".join(list_code_blocks(page, "console")).splitlines():
        if line.startswith("$ "):
            listed.append((line[2:], []))
        else:
            listed[-1][1].append(line)
    return listed


def find_missing_lines(expected, actual):
    """An ellipsis stands for any text, and the width of a column does not count."""
    actual, position, missing = " ".join(actual.split()), 0, []
    for line in expected:
        for piece in filter(None, (" ".join(piece.split()) for piece in line.split("…"))):
            if (at := actual.find(piece, position)) < 0:
                missing.append(line)
            else:
                position = at + len(piece)
    return missing
