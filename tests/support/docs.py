import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
_FENCE_OR_HEADING = re.compile(r"^```.*?^```|^(#+) ([^\n]*)", re.M | re.S)


def headings(text):
    """Each heading's anchor as GitHub makes it, its level, and where it starts."""
    return [
        (re.sub(r"[^\w -]", "", found[2].lower()).replace(" ", "-"), len(found[1]), found.start())
        for found in _FENCE_OR_HEADING.finditer(text)
        if found[1]
    ]


def section(page):
    """The text of a page, such as "docs/operation.md", or of "docs/operation.md#export"."""
    path, _, anchor = page.partition("#")
    text = (ROOT / path).read_text("utf-8")
    if not anchor:
        return text
    found = headings(text)
    ((level, start),) = ((level, at) for name, level, at in found if name == anchor)
    end = next((at for _, other, at in found if at > start and other <= level), None)
    return text[start:end]


def blocks(page, language):
    """The fenced examples of one language on a page, or in a section of it."""
    return re.findall(rf"^```{language}\n(.*?)^```", section(page), re.M | re.S)
