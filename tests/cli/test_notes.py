import json

from mapcube.cli.notes import show_notes
from mapcube.messages import Message, Note, counted, routine
from mapcube.runs.format import notes_of, warning_ranks
from mapcube.runtime.cache import Cache

NOTES = [
    routine("Read a sheet."),
    Note("Nobody ranked {what}.", what=counted(2, "row")),
    Note("Lost a few.", share=0.001),
    Note("Lost some.", share=0.02, remedy=Message("Look.")),
    Note("Lost half.", share=0.5, of="cases", remedy=Message("Correct the names.")),
    Note("Lost who knows how many.", share=float("nan")),
]


def records(notes):
    return [note.record() for note in notes]


def test_the_terminal_shows_what_matters_and_counts_the_rest(capsys):
    show_notes(NOTES + NOTES)
    assert capsys.readouterr().err.splitlines() == [
        "warning: [50% of cases] Lost half.",
        "  Correct the names.",
        "warning: [2% of people] Lost some.",
        "  Look.",
        "warning: Nobody ranked 2 rows.",
        "warning: Lost who knows how many.",
        "2 routine notes; report.html lists them.",
    ]
    show_notes(NOTES, None)
    assert "note: Read a sheet." in capsys.readouterr().err


def test_ranks_survive_workers_the_cache_and_the_manifest(tmp_path, client):
    made = client.submit(lambda: NOTES).result()
    entry = Cache(tmp_path).entry("stage")
    entry.begin()
    entry.finish(deep={"notes": made})
    cached = Cache(tmp_path).entry("stage").facts["deep"]["notes"]
    manifest = json.loads(json.dumps({"warnings": cached, "warning_ranks": warning_ranks(cached)}))
    assert records(notes_of(manifest)) == records(NOTES)


def test_the_notes_of_an_older_run_are_all_shown(capsys):
    show_notes(notes_of({"warnings": ["Read a sheet."]}))
    assert capsys.readouterr().err == "warning: Read a sheet.\n"
