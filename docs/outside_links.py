"""A hook for MkDocs, for what lies outside docs/.

Read as plain files, the pages link to notebooks, configs and jobs elsewhere in the repository. The site does not hold
those, so such a link becomes its text. CONTRIBUTING.md is the exception: it becomes a page of the site. A page that
loads a font, script or image from another host fails the strict build.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
CONTRIBUTING = DOCS.parent / "CONTRIBUTING.md"
CONTRIBUTING_PAGE = DOCS / "contributing.md"

# Code comes first, so that `f[0](x)` is not taken for a link.
_CODE_OR_LINK = re.compile(
    r"^```(?s:.*?)^```|`[^`\n]*`|\[(?P<text>(?:`[^`]*`|[^][`])*)\]\((?P<path>[^\s)#:]+)(?P<anchor>#[^\s)]*)?\)",
    re.MULTILINE,
)


def for_site(markdown: str, source: Path, page: Path) -> str:
    """The text of the file `source`, with the links that it needs as the site's `page`."""

    def relinked(found: re.Match[str]) -> str:
        if not found["path"]:
            return found[0]
        target = (source.parent / found["path"]).resolve()
        if target == CONTRIBUTING:
            target = CONTRIBUTING_PAGE
        if target.is_relative_to(DOCS):
            return f"[{found['text']}]({Path(os.path.relpath(target, page.parent)).as_posix()}{found['anchor'] or ''})"
        return found["text"] if target.exists() else found[0]  # a broken link is left for the strict build to name

    return _CODE_OR_LINK.sub(relinked, markdown)


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, CONTRIBUTING_PAGE.name, abs_src_path=str(CONTRIBUTING)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    return for_site(markdown, Path(page.file.abs_src_path).resolve(), DOCS / page.file.src_uri)


def on_post_page(output: str, page: Page, **_: object) -> None:
    for url in fetched_from_other_hosts(output):
        get_plugin_logger("outside_links").warning(f"{page.file.src_uri} loads {url}. Keep a copy in docs/ instead.")


def fetched_from_other_hosts(html: str) -> list[str]:
    return re.findall(r'<(?:link\b[^>]*\bhref|\w+\b[^>]*\bsrc)="((?:https?:)?//[^"]*)"', html)
