"""Choose learners on the surveys, and predict each into a covariate cube for the disaggregation."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.geo.grid import Tile
from mapcube.io.store import create_cube
from mapcube.io.tiles import write_tile
from mapcube.messages import InputError, Note, Notes, listing
from mapcube.prevalence.learners import Fitted, Learner, Training, candidates, choose_learners, out_of_sample
from mapcube.runs.model import CUBE, VALUES, Layers, Pixels
from mapcube.runtime.cache import arrays_of
from mapcube.stages.geography import moments_of, pooled
from mapcube.stages.maps.config import MapConfig
from mapcube.stages.maps.surveys.config import LEARNED
from mapcube.stages.maps.surveys.converting import Conversions
from mapcube.stages.maps.surveys.sampling import Sampled
from mapcube.stages.stage import Context


def save_training(context: Context, config: MapConfig, sampled: Sampled, conversions: Conversions) -> str:
    """The entry from which workers read what the learners are trained on."""
    try:
        training = Training.of(sampled.surveys, partial(conversions.incidence, leaf=sampled.leaf), config.seed)
    except InputError as error:
        files = listing(table.path for table in config.surveys)
        raise InputError(f"prevalence.learners, on {files}: {error}") from error
    return context.cache.arrays("training", vars(training))


def learn(context: Context, pixels: Pixels, training: str, leaves: np.ndarray) -> tuple[Pixels, pd.DataFrame]:
    """The pixels with the chosen learners as their last covariates, predicted in `leaves`; and the learners' table."""
    chosen, table = _choose(context, training)
    learned = {LEARNED + learner.name: _predict(context, pixels, learner, training, leaves) for learner in chosen}
    return replace(pixels, covariates=pixels.covariates | learned), table


def _choose(context: Context, training: str) -> tuple[list[Learner], pd.DataFrame]:
    root, seed = context.cache.root, context.seed
    entry = context.cache.entry("learners", training, seed)
    if not entry.is_complete:
        tried = context.workers.map("Learners", _try, candidates(seed), root=root, training=training)
        chosen, table = choose_learners(Training(**arrays_of(root, training)), seed, notes := Notes(), list(tried))
        entry.begin()
        entry.finish(chosen=[asdict(learner) for learner in chosen], table=table.to_dict("list"), notes=notes)
    context.notes += entry.facts["notes"]
    return [Learner(**fields) for fields in entry.facts["chosen"]], pd.DataFrame(entry.facts["table"])


def _try(learner: Learner, root: Path, training: str) -> tuple[np.ndarray, bool]:
    return out_of_sample(learner, Training(**arrays_of(root, training)))


def _train(learner: Learner, root: Path, training: str) -> Fitted:
    return learner.fit(Training(**arrays_of(root, training)))


def _predict(context: Context, pixels: Pixels, learner: Learner, training: str, leaves: np.ndarray) -> Layers:
    zones, years = pixels.zones, context.years
    varies = any(max(layers.layer_of_year) for layers in pixels.covariates.values())
    entry = context.cache.entry("learned", zones, pixels.covariates, leaves, training, learner)
    if not entry.is_complete:
        entry.begin()
        held = years if varies else years[:1]
        create_cube(entry.path / CUBE, zones.grid, held, (len(held), zones.chunk_size), {VALUES: {}})
        fitted = context.workers.submit(_train, learner, zones.root, training)
        shared = {"pixels": pixels, "leaves": leaves, "cube": entry.path / CUBE}
        found = context.workers.map(f"Predicting {learner.name}", _predict_tile, zones.tiles(leaves), fitted, **shared)
        moments, converged = zip(*found, strict=True)
        entry.finish(**pooled(np.array(moments)), converged=all(converged))
    if not entry.facts["converged"]:
        context.notes.append(
            Note(
                "The training of {learner} on all surveys did not converge. It is used as it stood.",
                learner=learner.name,
            )
        )
    layer_of_year = tuple(range(len(years))) if varies else (0,) * len(years)
    return Layers(entry.name, layer_of_year, entry.facts["mean"], entry.facts["sd"])


def _predict_tile(
    tile: Tile, fitted: Fitted, pixels: Pixels, leaves: np.ndarray, cube: Path
) -> tuple[list[float], bool]:
    zones = pixels.zones
    grid, inside = zones.tile_grid(tile), zones.coverage(tile, leaves).distinct_pixels()
    covariates = [layers.standardised(zones.root, tile, inside, slice(None)) for layers in pixels.covariates.values()]
    predicted = fitted.on_chunk(covariates)
    values = np.full((len(predicted), grid.rows * grid.columns), np.nan, np.float32)
    values[:, inside] = predicted
    write_tile(cube, VALUES, tile, values.reshape(-1, *grid.shape))
    return moments_of(predicted, zones.on_grid(tile, inside)), bool(fitted.converged)
