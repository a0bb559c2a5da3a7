"""What a run would do, and why, found without computing or writing anything."""

from dataclasses import dataclass, field

from mapcube.runs import history
from mapcube.runs.changes import changed_sources
from mapcube.runtime.cache import Pending
from mapcube.runtime.workers import Workers
from mapcube.workflow.config_file import load_config
from mapcube.workflow.runner import Place, RunOutcome, output_of, read_unless_done
from mapcube.workflow.sequence import StageSequence
from mapcube.workflow.sizing import Needs, estimate_needs
from mapcube.workflow.writing import provenance

_NO_NEED = {
    "unchanged": "Nothing has changed since the published run, so nothing would run.",
    "withdrawn": "These inputs made a run that was rolled back, so nothing would run.",
}


@dataclass(frozen=True)
class Forecast:
    reasons: list[str]
    stages: dict[str, str] = field(default_factory=dict)  # what each would do
    needs: Needs | None = None


def forecast(config_path: Place, output: Place | None) -> Forecast:
    """Follows the real stages through the cache, up to the first that has work to do."""
    config = load_config(config_path)
    place = output_of(config_path, config, output)
    cache = place.open_cache(dry=True)
    sequence = StageSequence(config)
    fetching = [stage.name.upper() for stage in sequence.stages if hasattr(stage, "fetch")]
    unasked = [f"{server} was not asked: this is for its snapshot as it is." for server in fetching]
    if isinstance(found := read_unless_done(sequence, cache, place.root), RunOutcome):
        return Forecast([_NO_NEED[found.state], *unasked])
    reasons = ["No run has been published here."]
    if current := history.published(place.root):
        reasons = changed_sources(current.manifest, provenance(config, cache))
        reasons = reasons or ["The published run is damaged." if not current.is_whole else "The grid has changed."]
    reasons += unasked
    context, work = sequence.context(cache, Workers(None)), ""
    try:
        sequence.run(context)
    except Pending as pending:
        work = f"would run: {'; '.join(pending.args)}" if pending.args else "would run"
    stages = {}
    for name in sequence.running:
        if name in context.timings:
            stages[name] = "in the cache" if name in sequence.from_cache else "is quick, and never cached"
        else:
            stages[name] = work
            work = "would run where that changes its inputs"
    return Forecast(reasons, stages | {"checks and publishing": "would run"}, estimate_needs(sequence, place))
