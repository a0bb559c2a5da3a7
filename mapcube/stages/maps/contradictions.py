"""What can be wrong between the sections of a map."""

from collections.abc import Iterator

from mapcube.messages import listing
from mapcube.stages.maps.config import MapConfig
from mapcube.stages.maps.surveys.config import LEARNED

RESERVED_TERMS = (
    "intercept",
    "field_range_km",
    "field_sd",
    "iid_sd",
    "overdispersion",
    "field_persistence_years",
    "survey_sd",
)


def of_model(config: MapConfig) -> Iterator[str]:
    names = [region.name for region in config.regions]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        yield f"regions: the name {listing(repeated)} is used twice. Give each its own name"
    if outside := sorted(set(config.model.anchor_years or []) - set(config.years)):
        yield f"model.anchor_years: {listing(outside)} is not among `years`. Widen `years`"
    if taken := [name for name in config.covariates if name in RESERVED_TERMS]:
        yield f"covariates: {listing(taken)} names a term of the model. Choose another name"


def of_routes(config: MapConfig, has_counts: bool) -> Iterator[str]:
    regions = config.regions_of(["any"])
    cartographic = [region for region in regions if config.is_cartographic(region)]
    if len(cartographic) < len(regions) and not has_counts:
        yield "regions: the surveillance route needs counts. Add [[cases]] or [[reports]], or change `route`"
    if any(region.imax for region in cartographic):
        yield "regions: the cartographic route finds its own `imax`. Remove it"
    uses = {"falciparum": "the cartographic route"} if cartographic else {}
    if section := config.prevalence:
        if cartographic and section.species == "vivax" and not section.vivax_shares:
            yield "prevalence.vivax_shares: the cartographic route needs it for P. vivax. Add it"
        if section.learners:
            uses[section.species] = "prevalence.learners"
            if len(cartographic) == len(regions):
                yield "prevalence.learners: they serve the surveillance route, which no region takes. Remove it"
            if taken := [name for name in config.covariates if name.startswith(LEARNED)]:
                yield f"covariates: {listing(taken)} is named like a learner. Choose another name"
    given = {table.species for table in config.surveys}
    for species, use in uses.items():
        if species not in given:
            yield f'surveys: {use} needs a [[surveys]] with species = "{species}". Add one'
    for species in sorted(given - set(uses)):
        remedy = "Remove them, or set prevalence.learners or a region's route"
        yield f"surveys: nothing uses those of P. {species}. {remedy}"
