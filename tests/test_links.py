"""Relative links in the README, the docs and the notebooks lead to a file, and to a heading in it."""

import json
import re
from pathlib import Path

from docs.outside_links import CONTRIBUTING, CONTRIBUTING_PAGE, fetched_from_other_hosts, for_site

ROOT = Path(__file__).parents[1]
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *MANUAL, *sorted(ROOT.glob("notebooks/*.ipynb"))]


def prose(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        return "\n".join("".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] != "code")
    return re.sub(r"^```.*?^```", "", text, flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    return [link for link in re.findall(r'(?:\]\(|src=")([^\s)"]+)', prose(page)) if "://" not in link]


def resolves(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_links_resolve():
    assert [f"{page.name}: {link}" for page in PAGES for link in links(page) if not resolves(page, link)] == []


def test_the_index_lists_every_page():
    index = ROOT / "docs/index.md"
    assert set(MANUAL) - {index.parent / link for link in links(index)} == {index}


def test_pages_named_in_code_and_configs_exist():
    patterns = "mapcube/**/*.py", "benchmarks/*.py", "validation/*.py", "jobs/*.py", "config/*.toml"
    sources = [source for pattern in patterns for source in sorted(ROOT.glob(pattern))]
    named = [
        (source, page)
        for source in sources
        for page in re.findall(r"docs/[\w/-]+\.md", source.read_text(encoding="utf-8"))
    ]
    assert named
    assert [f"{source.relative_to(ROOT)}: {page}" for source, page in named if not (ROOT / page).exists()] == []


def test_the_site_keeps_only_the_text_of_a_link_that_leaves_the_manual():
    page = ROOT.resolve() / "docs/guides/data.md"
    kept = "[`[[cases]]`](tables.md#years), [lost](../../nowhere), [web](https://a.example), `f[0](../../jobs)`"
    assert for_site(f"[jobs/](../../jobs), {kept}", page, page) == f"jobs/, {kept}"
    assert for_site("[how](../../CONTRIBUTING.md#tests)", page, page) == "[how](../contributing.md#tests)"
    assert for_site("[map](docs/architecture.md)", CONTRIBUTING, CONTRIBUTING_PAGE) == "[map](architecture.md)"


def test_what_a_page_loads_from_another_host_is_found():
    html = """<link rel="stylesheet" href="//a.example/font"><script src="https://b.example/x.js"></script>
    <img src="images/report.png"><a href="https://c.example">a link loads nothing</a>"""
    assert fetched_from_other_hosts(html) == ["//a.example/font", "https://b.example/x.js"]
