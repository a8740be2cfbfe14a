"""A MkDocs hook that keeps the manual's links to the repository working on the site.

The README becomes the home page, and each file outside docs/ that a page links to becomes a page.
"""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[1]
TOP_PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def site_path(path: str) -> str:
    """Where a file of the repository lies on the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return TOP_PAGES.get(path, f"source/{path}.md")


def target_of(link: str, page: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def relinked(page: str) -> str:
    def moved(link: re.Match[str]) -> str:
        folder = posixpath.dirname(site_path(page)) or "."
        return posixpath.relpath(site_path(target_of(link[0], page)), folder)

    return LINK.sub(moved, (ROOT / page).read_text())


def linked_sources(pages: list[str]) -> Iterator[str]:
    """A link to a file that does not exist is left for MkDocs to report."""
    for page in pages:
        for link in LINK.findall((ROOT / page).read_text()):
            target = target_of(link, page)
            if site_path(target).startswith("source/") and (ROOT / target).is_file():
                yield target


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for file in files.documentation_pages():
        file.content_string = relinked(f"docs/{file.src_uri}")
    pages = [*TOP_PAGES, *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    for page in TOP_PAGES:
        files.append(File.generated(config, site_path(page), content=relinked(page)))
    for path in sorted(set(linked_sources(pages))):
        language = Path(path).suffix[1:] or "text"
        content = f"# `{path}`\n\n````{language}\n{(ROOT / path).read_text()}````\n"
        listing = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, site_path(path), content=content, inclusion=listing))
    return files
