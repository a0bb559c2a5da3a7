"""The commands that look after an output's runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mapcube.cli import display
from mapcube.cli.notes import show_notes
from mapcube.messages import InputError, Notes, counted

if TYPE_CHECKING:
    from mapcube.runs.history import Stored

Output = Annotated[str, typer.Argument(help="The folder or URL that runs are published in.", metavar="OUTPUT")]


def runs(
    output: Output,
    rollback: Annotated[bool, typer.Option("--rollback", help="Publish the good run before the present one.")] = False,
    publish: Annotated[str | None, typer.Option(help="Publish this run, even a rejected one.", metavar="RUN")] = None,
    prune: Annotated[bool, typer.Option("--prune", help="Remove old runs, but never the published one.")] = False,
    keep: Annotated[int | None, typer.Option(help="Prune all but the newest N.", min=0, metavar="N")] = None,
    keep_days: Annotated[
        float | None, typer.Option(help="Prune only runs older than this.", min=0, max=100_000, metavar="DAYS")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what --prune would remove.")] = False,
) -> None:
    """List an output's runs, roll back to an earlier one, or prune old ones."""
    with display.reporting_errors():
        from mapcube.io.folders import as_folder
        from mapcube.runs import history
        from mapcube.runtime import locks
        from mapcube.runtime.journal import STATUS

        if [rollback, bool(publish), prune].count(True) > 1:
            raise InputError("--rollback, --publish and --prune each do one thing. Give only one of them.")
        if prune != (keep is not None or keep_days is not None) or (dry_run and not prune):
            raise InputError("--prune needs --keep or --keep-days, and these and --dry-run need --prune.")
        root = as_folder(output)
        if not history.stored_runs(root) and not (root / STATUS).exists():
            raise InputError(f"{output}: it holds no run. Give the config's `output` folder, after a run.")
        if dry_run:
            print("Would remove:", ", ".join(run.name for run in history.expired(root, keep, keep_days)) or "nothing")
        elif prune or rollback or publish:
            with locks.locked(root):
                if prune:
                    gone = history.prune(root, keep, keep_days, notes := Notes())
                    print("Removed:", ", ".join(run.name for run in gone) or "nothing")
                    show_notes(notes)
                else:
                    history.switch_to(root, history.named(root, publish) if publish else _previous(root))
        _list(root)


def diff(
    output: Output,
    old: Annotated[str | None, typer.Argument(help="A run's name, or its start.", metavar="[OLD]")] = None,
    new: Annotated[str | None, typer.Argument(help="The published run by default.", metavar="[NEW]")] = None,
    level: Annotated[str | None, typer.Option(help="Show only this level's units.", metavar="NAME")] = None,
    top: Annotated[int, typer.Option(help="So many units of each level.", min=1, metavar="N")] = 10,
) -> None:
    """Show which inputs changed between two runs, and which units moved most.

    By default the published run is compared with the one before it. OLD and NEW may also be folders of runs or
    other outputs.
    """
    with display.reporting_errors():
        from mapcube.io.folders import as_folder
        from mapcube.runs import changes, history
        from mapcube.runs.stored_run import StoredRun

        def opened(name: str) -> StoredRun:
            is_path = "/" in name or "\\" in name or as_folder(name).is_dir()
            return StoredRun(name if is_path else history.named(root, name).folder)

        root = as_folder(output)
        after = opened(new) if new else StoredRun(root)
        before = opened(old) if old else StoredRun(_previous(root).folder)
        print(f"From {before.path}\n  to {after.path}\n")
        print("\n".join(changes.changed_sources(before.manifest, after.manifest)) or "Same inputs, settings and code.")
        moved = changes.moved_units(before, after)
        if level not in (None, *(levels := moved["level"].unique())):
            raise InputError(f'--level: these runs have no level "{level}". Use one of {", ".join(levels)}.')
        for name, units in moved.groupby("level", sort=False):
            if level in (None, name):
                display.moved_units(name, units, top)


def _previous(root: Path) -> "Stored":
    from mapcube.messages.shell import quoted
    from mapcube.runs import history

    if not (current := history.published(root)):
        raise InputError(f"{root}: no run is published here. Name a run; `mapcube runs {quoted(root)}` lists them.")
    return history.before(root, current)


def _list(root: Path) -> None:
    from mapcube.io.folders import file_sizes
    from mapcube.io.store import read_json
    from mapcube.runs import history
    from mapcube.runtime import locks
    from mapcube.runtime.journal import STATUS

    current, withdrawn = history.published(root), history.withdrawn(root)
    print(f"{'run':<22}{'state':<22}{'size':>10}  warnings")
    for run in history.stored_runs(root):
        states = {
            "published": current and current.name == run.name,
            "rejected": run.is_rejected,
            "withdrawn": run.manifest["key"] in withdrawn,
            "damaged": not run.is_whole,
        }
        state = ", ".join(name for name, holds in states.items() if holds) or "kept"
        size = sum(file_sizes(run.folder).values()) / 1e6
        print(f"{run.name:<22}{state:<22}{size:>7,.1f} MB  {counted(len(run.manifest['warnings']), 'warning')}")
    if (root / STATUS).exists():
        last = read_json(root / STATUS)
        state = "died" if last["state"] == "running" and not locks.is_locked(root) else last["state"]
        where = f" in stage '{last['stage']}'" if last["stage"] and last["exit_status"] != 0 else ""
        print(f"\nLast attempt, {last['name']}: {state}{where}")
        for error in last["errors"]:
            print(f"  {error}")
