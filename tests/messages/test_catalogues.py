"""A failure here is mended by `python -m tools.catalogues`, and by filling in the entries that it adds."""

import pytest
from babel.messages import Catalog

from tools.catalogues import TRANSLATED, Unextractable, extracted, placeholders, read_catalogue


def forms(text):
    return (text,) if isinstance(text, str) else tuple(text or [""])


def untranslated(messages, catalogue):
    """An entry that is marked fuzzy is never shown."""
    done = {forms(entry.id) for entry in catalogue if all(forms(entry.string)) and not entry.fuzzy}
    return [id for id in messages if forms(id) not in done]


def with_other_arguments(messages, catalogue):
    def arguments(text):
        return [placeholders(form) for form in forms(text)]

    translated = [entry for entry in catalogue if entry.id and all(forms(entry.string))]
    return [entry.id for entry in translated if not agree(arguments(entry.id), arguments(entry.string))]


def agree(english, translation):
    """Only `count` may be left to one of the forms, as in "one row" and "{count} rows"."""
    wanted = set().union(*english)
    same_forms = len(english) == len(translation) and wanted == set().union(*translation)
    return same_forms and all(name == "count" for form in translation for name, _ in wanted - form)


def unused(messages, catalogue):
    used = set(map(forms, messages))
    return [entry.id for entry in catalogue if entry.id and forms(entry.id) not in used]


CHECKS = [untranslated, with_other_arguments, unused]


@pytest.fixture(scope="module")
def messages():
    return extracted()


@pytest.mark.parametrize("language", TRANSLATED)
@pytest.mark.parametrize("check", CHECKS)
def test_the_catalogues_match_the_package(messages, check, language):
    assert check(messages, read_catalogue(language)) == []


ROWS = ("{count:,} row", "{count:,} rows")
SOURCES = {
    "stage.py": 'Message("In {year}", year=1), counted(2, "row"), declared("rising")',
    "page.html": '<p>{{ _("Run {key}.", key=key) }}</p>',
    "map.js": 'say("of {total}", { total: `${say("none")}` });',
}
FRENCH = {
    "In {year}": "En {year}",
    ROWS: ("{count:,} ligne", "{count:,} lignes"),
    "rising": "en hausse",
    "Run {key}.": "Exécution {key}.",
    "of {total}": "sur {total}",
    "none": "aucun",
}


@pytest.mark.parametrize(
    ("id", "translation", "failing"),
    [
        ("none", "rien", None),
        *((id, None, untranslated) for id in FRENCH),
        ("rising", "", untranslated),
        (ROWS, ("{count:,} ligne", ""), untranslated),
        ("In {year}", "En {année}", with_other_arguments),
        ("In {year}", "En {year:,}", with_other_arguments),
        ("Run {key}.", "Exécution.", with_other_arguments),
        (ROWS, ("{count:,} ligne", "{count:,} lignes de {file}"), with_other_arguments),
        ("falling", "en baisse", unused),
    ],
)
def test_each_check_finds_its_fault_and_no_other(tmp_path, id, translation, failing):
    for name, source in SOURCES.items():
        (tmp_path / name).write_text(source)
    catalogue = Catalog("fr")
    for english, french in (FRENCH | {id: translation}).items():
        if french is not None:
            catalogue.add(english, french)
    found = {check: check(extracted(tmp_path), catalogue) for check in CHECKS}
    assert found == {check: [id] if check is failing else [] for check in CHECKS}


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("stage.py", 'Message(f"In {year}")'),
        ("stage.py", 'Message("In {year}", month=1)'),
        ("page.html", "{{ _(title) }}"),
        ("page.html", '{{ _("Run {key}.") }}'),
        ("map.js", "say(`In ${year}`);"),
        ("map.js", 'say("In " + year);'),
    ],
)
def test_a_message_that_cannot_be_read_from_the_source_is_refused(tmp_path, name, source):
    (tmp_path / name).write_text(source)
    with pytest.raises(Unextractable, match=name):
        extracted(tmp_path)
