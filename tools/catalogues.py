"""Bring the gettext catalogues up to date with the code: python -m tools.catalogues

A new message gets an empty entry, to be filled in, and one that the code no longer has is removed.
"""

import ast
from collections.abc import Iterator
from pathlib import Path
from string import Formatter

import jinja2
from babel.messages import Catalog, pofile

import mapcube
from mapcube.messages.languages import CATALOGUES, LOCALES
from mapcube.messages.message import forms_of
from mapcube.messages.notes import stake_id
from mapcube.report.script import calls_in

PACKAGE = Path(mapcube.__file__).parent
TRANSLATED = [language for language in LOCALES if language != "en"]
_RANKING = {"share", "of", "remedy"}  # a note's own keywords, which are no arguments of its message

Id = str | tuple[str, str]  # with a plural, both English forms


class Unextractable(ValueError):
    """A message whose words cannot be read from the source, and so could not be translated."""


def placeholders(template: str) -> set[tuple[str, str]]:
    """Each argument's name and format."""
    return {(name, spec) for _, name, spec, _ in Formatter().parse(template) if name is not None}


def ids_in_python(path: Path) -> Iterator[Id]:
    for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            try:
                yield from _ids_of_call(call.func.id, call, is_core=path.parent.name == "messages")
            except Unextractable as error:
                raise Unextractable(f"{path}, line {call.lineno}: {error}") from None


def _ids_of_call(function: str, call: ast.Call, is_core: bool) -> Iterator[Id]:
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    if function == "counted":
        yield forms_of(_literal(call.args[1]))
    if function in ("Note", "noted") and not is_core:
        yield stake_id(_literal(keywords["of"]) if "of" in keywords else "people")
    if function == "declared":
        yield from map(_literal, call.args)
    if function in ("Message", "Note", "routine"):
        given = set(keywords) - (_RANKING if function == "Note" else set())
        yield _id(tuple(map(_literal, call.args)), given)


def _id(forms: tuple[str, ...], given: set[str | None]) -> Id:
    """`given` has the names of the call's arguments, and None for any that are unpacked."""
    wanted = {name for form in forms for name, _ in placeholders(form)} | ({"count"} if forms[1:] else set())
    if None not in given and given != wanted:
        raise Unextractable(f"the message has {sorted(wanted)}, and is given {sorted(given)}.")
    return forms if forms[1:] else forms[0]


def ids_in_template(path: Path) -> Iterator[Id]:
    for call in jinja2.Environment().parse(path.read_text(encoding="utf-8")).find_all(jinja2.nodes.Call):
        if isinstance(call.node, jinja2.nodes.Name) and call.node.name == "_":
            try:
                if not all(isinstance(form, jinja2.nodes.Const) for form in call.args):
                    raise Unextractable("write the message as plain text in place, and give what varies by name.")
                yield _id(tuple(form.value for form in call.args), {keyword.key for keyword in call.kwargs})
            except Unextractable as error:
                raise Unextractable(f"{path}, line {call.lineno}: {error}") from None


def ids_in_script(path: Path) -> Iterator[Id]:
    for forms in calls_in(path.read_text(encoding="utf-8")):
        if not forms:
            raise Unextractable(f"{path}: write each message of `say` as plain text in double quotes.")
        yield _id(forms, {None})  # `say` itself refuses a missing argument


def _literal(node: ast.expr) -> str:
    if not (isinstance(node, ast.Constant) and isinstance(node.value, str)):
        raise Unextractable(f"write {ast.unparse(node)[:60]} as plain text in place, and give what varies by name.")
    return node.value


def extracted(package: Path = PACKAGE) -> dict[Id, list[str]]:
    """Every message of the package, with the files that have it."""
    files_of: dict[Id, list[str]] = {}
    readers = {".py": ids_in_python, ".html": ids_in_template, ".js": ids_in_script}
    for path in sorted(path for path in package.rglob("*") if path.suffix in readers):
        for id in dict.fromkeys(readers[path.suffix](path)):
            files_of.setdefault(id, []).append(path.relative_to(package).as_posix())
    return files_of


def read_catalogue(language: str) -> Catalog:
    with (CATALOGUES / f"{language}.po").open("rb") as file:
        return pofile.read_po(file)


def write_catalogue(language: str, catalogue: Catalog) -> None:
    with (CATALOGUES / f"{language}.po").open("wb") as file:
        pofile.write_po(file, catalogue, width=0, ignore_obsolete=True, include_lineno=False)


def update() -> None:
    messages = extracted()
    for language in TRANSLATED:
        catalogue = read_catalogue(language)
        template = Catalog(creation_date=catalogue.creation_date)
        for id, files in messages.items():
            template.add(id, locations=[(file, None) for file in files])
        catalogue.update(template, no_fuzzy_matching=True)
        write_catalogue(language, catalogue)
        empty = [entry for entry in catalogue if not all(entry.string if entry.pluralizable else [entry.string])]
        print(f"{CATALOGUES / language}.po: {len(catalogue)} messages, {len(empty)} to translate")


if __name__ == "__main__":
    update()
