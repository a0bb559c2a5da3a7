"""A failure here lists English that needs an entry in mapcube/translation."""

import ast
import json
import re
import shutil
from pathlib import Path

import openpyxl
import pytest

import mapcube
from mapcube import report
from mapcube.report.page import names_in, write_report
from mapcube.translation import Translator, translated_html
from mapcube.translation.catalogue import entries
from tests.report.test_report_browser import opened
from tests.runs.test_stored_format import EVERY_STAGE, unpacked

# Works every control, points at every chart and map, and gives all the words that showed.
READ_ALL = """async () => {
  const seen = new Set();
  const settle = async () => { for (const _ of [1, 2]) await new Promise(requestAnimationFrame); };
  function read(root) {
    for (const node of [root, ...root.querySelectorAll("*")]) {
      if (node.closest("script, style, [translate=no], .notes, .zoom") && !node.matches(".zoom *")) continue;
      for (const own of node.childNodes) if (own.nodeType === 3) seen.add(own.data.trim().replace(/[ \\n]+/g, " "));
      for (const name of ["title", "aria-label", "placeholder"]) seen.add(node.getAttribute(name) ?? "");
    }
  }
  async function look(section) {
    await settle();
    for (const own of [...section.querySelectorAll("canvas, svg > rect, circle")].slice(0, 12)) {
      const { x, y, width, height } = own.getBoundingClientRect();
      const place = { clientX: x + width / 2, clientY: y + height / 2 };
      for (const kind of ["pointerenter", "pointermove"]) own.dispatchEvent(new PointerEvent(kind, place));
      read(document.getElementById("tip"));
    }
    read(section);
  }
  for (const section of document.querySelectorAll("section")) {
    await look(section);
    for (const tab of section.querySelectorAll(".tabs button")) await look((tab.click(), section));
    for (const menu of section.querySelectorAll("select")) {
      for (let i = 0; i < Math.min(menu.length, 6); i++) {
        menu.selectedIndex = i;
        await look((menu.dispatchEvent(new Event("change")), section));
      }
    }
  }
  read(document.body);
  return [...seen].filter(Boolean);
}"""


def in_language(run, language, folder):
    shutil.copytree(run.path, folder, dirs_exist_ok=True)
    manifest = run.manifest | {"config": run.manifest["config"] | {"language": language}}
    (folder / "manifest.json").write_text(json.dumps(manifest))
    write_report(folder)
    return mapcube.open_run(folder)


@pytest.fixture
def every_stage(tmp_path):
    return mapcube.open_run(unpacked(EVERY_STAGE, tmp_path))


@pytest.fixture
def joint_years(tmp_path):
    return mapcube.open_run(unpacked("format-2", tmp_path))


@pytest.fixture(params=["every_stage", "joint_years", "routine_example", "tables_only"])
def run(request):
    return request.getfixturevalue(request.param)


def test_every_entry_has_both_languages_and_all_of_its_slots():
    for key, translations in entries().items():
        slots = [str(number) for number, _ in enumerate(re.findall(r"\{(?:n|name|text)\}", key), 1)]
        assert [sorted(re.findall(r"\{(.*?)\}", own)) for own in translations] == [slots, slots], key


def test_the_whole_page_is_translated_by_the_script_as_by_python(browser, run, tmp_path):
    language, shown = "pt" if run.has_map else "fr", {}
    for own in ("en", language):
        with opened(browser, in_language(run, own, tmp_path / own)) as page:
            shown[own] = page.evaluate(READ_ALL)
    translate = Translator(language, names_in(run))
    assert [text for text in shown["en"] if translate.find(text) is None] == []
    unexpected = set(shown[language]) - set(map(translate, shown["en"]))
    assert [text for text in unexpected if re.search(r"[^\W\d]", text) and "mapcube" not in text] == []


def phrases_in_the_source():
    """Stretches of three words or more, which also finds those that only a rare run shows."""
    for path in Path(report.__file__).parent.rglob("*"):
        if path.suffix == ".py" and path.name != "plots.py":
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            unshown = {node.value for node in nodes if isinstance(node, ast.Expr)}  # docstrings
            unshown |= {own for node in nodes if isinstance(node, ast.Raise) for own in ast.walk(node)}
            texts = [own.value for own in nodes if isinstance(own, ast.Constant) and own not in unshown]
        elif path.suffix == ".js":
            source = re.sub(r"(?m)^\s*//.*", "", path.read_text(encoding="utf-8"))
            texts = re.findall(r'"([^"\n]*)"', source)
            texts += [re.sub(r"\$\{.*?\}", "|", own) for own in re.findall("`([^`]*)`", source)]
        else:
            continue
        for text in (own for own in texts if isinstance(own, str)):
            yield from re.findall(r"[A-Za-z][a-z']*(?:,? [a-z']+){2,}", text)


def test_every_phrase_in_the_reports_source_has_an_entry():
    known = "\n".join(entries()).lower()
    assert sorted({own for own in phrases_in_the_source() if own.lower() not in known}) == []


def test_every_column_has_a_heading(run):
    translate = Translator("fr", names_in(run))
    tables = set(run.tables) - {"transmission_parameters"}  # its columns are keys of the config
    columns = {column for name in tables for column in run.table(name)} - names_in(run)
    assert sorted(own for own in columns if translate.find(own[0].upper() + own[1:].replace("_", " ")) is None) == []


def test_the_warnings_about_facility_reports_are_translated(routine_example):
    ranks = routine_example.manifest["warning_ranks"]
    texts = [*routine_example.manifest["warnings"], *(own["remedy"] for own in ranks)]
    assert [own for own in texts if Translator("fr").find(own) is None] == []


def test_the_workbook_is_translated(routine_example, tmp_path):
    (path,) = in_language(routine_example, "fr", tmp_path / "run").export(tmp_path / "out", ["xlsx"])
    book = openpyxl.load_workbook(path, read_only=True)
    headings, *rows = book["routine_plan"].values
    assert {row[headings.index("Strate")] for row in rows} >= {"faible", "très faible"}
    assert ("Comment lire les tableaux",) in list(book["À propos"].values)


def test_names_and_markup_survive():
    translate = Translator("fr", ["Map", "1.2"])
    assert [translate(own) for own in ("Map", "1.2", "1.3", "No such sentence. Click a heading to sort.")] == [
        *("Map", "1.2", "1,3"),
        "No such sentence. Cliquez sur un titre pour trier.",
    ]
    page = '<script>"Cases"</script><b translate="no">Cases</b><p> Cases </p><p>&lt;img&gt;</p>'
    assert translated_html(page, translate) == page.replace(" Cases ", " Cas ")
