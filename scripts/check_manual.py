"""Check a built manual: python scripts/check_manual.py docs build/manual

Sphinx checks the references of the sources. It does not notice a page that one of its own has
overwritten, such as search.html, nor the links and anchors that went with it.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator, Mapping
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    """The links, the anchors and the main heading of one HTML file."""

    def __init__(self, file: Path) -> None:
        super().__init__()
        self.links: set[str] = set()
        self.anchors: set[str] = set()
        self.heading = ""
        self._is_in_heading = False
        self.feed(file.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self._is_in_heading |= tag == "h1"
        self.links |= {value for name, value in attrs if value and name in ("href", "src")}
        self.anchors |= {value for name, value in attrs if value and name == "id"}

    def handle_endtag(self, tag: str) -> None:
        self._is_in_heading &= tag != "h1"

    def handle_data(self, data: str) -> None:
        if self._is_in_heading:
            self.heading += data


def local_links(file: Path, page: Page) -> Iterator[tuple[Path, str]]:
    """The file and the anchor of each link. Those to other sites are left out."""
    for link in map(urlsplit, sorted(page.links)):
        if link.scheme or link.netloc:
            continue
        target = file.parent / unquote(link.path) if link.path else file
        yield target.resolve(), unquote(link.fragment)


def broken_links(site: Path, pages: Mapping[Path, Page]) -> Iterator[str]:
    """A link out of the site's folder is broken too, since the site is copied alone."""
    for file, page in pages.items():
        for target, anchor in local_links(file, page):
            if not (target.is_file() and target.is_relative_to(site)):
                yield f"{file.name} links to {target}, which is not in the site."
            elif anchor and target in pages and anchor not in pages[target].anchors:
                yield f"{file.name} links to #{anchor}, which {target.name} lacks."


def missing_pages(sources: Path, site: Path, pages: Mapping[Path, Page]) -> Iterator[str]:
    """Each source must have a page with its heading, to which the front page links."""
    front = site / "index.html"
    listed = {front, *(target for target, _ in local_links(front, pages[front]))}
    for source in sorted(sources.rglob("*.md")):
        file = site / source.relative_to(sources).with_suffix(".html")
        title = re.match(r"# (.*)", source.read_text(encoding="utf-8"))
        if file not in pages:
            yield f"{source} has no page in the site."
        elif title and _words(title[1]) != _words(pages[file].heading):
            yield f"{source} is not what {file.name} shows. Give it another file name."
        elif file not in listed:
            yield f"{source} is not in the table of contents."


def _words(text: str) -> list[str]:
    """Without markup, and without the punctuation that Sphinx makes typographic."""
    return re.findall(r"\w+", text)


def faults(sources: Path, site: Path) -> list[str]:
    """All that is wrong with the site, in sentences."""
    site = site.resolve()
    files = (file for file in sorted(site.rglob("*.html")) if "_static" not in file.parts)
    pages = {file: Page(file) for file in files}
    return [*missing_pages(sources, site, pages), *broken_links(site, pages)]


if __name__ == "__main__":
    sys.exit("\n".join(faults(*map(Path, sys.argv[1:]))) or None)
