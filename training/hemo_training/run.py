"""One training run, from a folder of recordings to a published version."""

import json
import shutil
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hemo_exporters import convert
from hemo_registry import Catalog, Draft, Registry, Version
from hemo_server.pipeline import Model
from hemo_training.cards import write_card
from hemo_training.corpus import Case, Corpus
from hemo_training.errors import TrainingError
from hemo_training.intervals import with_intervals
from hemo_training.preparing import prepare
from hemo_training.recipe import Job, Log, Progress, Recipe
from hemo_training.recipes import RECIPES, load_recipe
from hemo_training.sampler import Sampler
from hemo_training.scoring.figures import summarise
from hemo_training.scoring.protocol import Protocol, population_of, score_cases
from hemo_training.serving import estimator_of, gate_of


@dataclass(frozen=True, kw_only=True)
class Run:
    name: str
    corpus: Corpus
    registry: Path
    checkpoints: Path
    variant: str = ""
    steps: int | None = None
    seed: int = 0
    alias: str | None = None
    progress: Progress = lambda *_: None
    log: Log = lambda _: None


def train(run: Run) -> Version:
    """Prepare, fit, export, size the intervals, score and publish. Run it again to resume."""
    recipe = load_recipe(run.name, run.variant)
    variant, steps = run.variant or next(iter(RECIPES[run.name])), run.steps or recipe.steps
    folder = _folder(run, variant, steps)
    run.log(f"Checkpoints are in {folder}")
    train_set, trained_on = _examples(run, recipe, "train", folder)
    val_set, _ = _examples(run, recipe, "val", folder)
    run.log(f"{len(train_set)} examples to train on, {len(val_set)} to choose by")
    model = recipe.fit(
        Job(train_set, val_set, steps, run.seed, folder, None, run.progress, run.log)
    )
    del train_set, val_set

    gate = gate_of(Catalog(run.registry))
    draft = convert(model, recipe.interface)
    draft = with_intervals(draft, gate, run.corpus.split("val"), run.progress)
    scores = _scores(run, draft, gate)
    notes = (f"Variant {variant}, {steps} steps, seed {run.seed}.", *run.corpus.notes)
    version = Registry(run.registry).publish(
        recipe.name,
        draft,
        description=recipe.description,
        card=write_card(recipe, trained_on=trained_on, scores=scores, notes=notes),
        scores=scores,
        priority=recipe.priority,
        alias=run.alias,
    )
    shutil.rmtree(folder / "examples")  # They are patients' signals, and large.
    return version


def _folder(run: Run, variant: str, steps: int) -> Path:
    """A folder of the run's own, so that one with other settings or data never resumes it."""
    cases = [(case.name, case.split, dict(case.options)) for case in run.corpus.cases]
    settings = json.dumps([steps, run.seed, cases], default=str)
    return run.checkpoints / f"{run.name}-{variant}-{zlib.crc32(settings.encode()):08x}"


def _examples(run: Run, recipe: Recipe, split: str, folder: Path) -> tuple[Sampler, list[Case]]:
    cases = run.corpus.split(split)
    sampler, used = prepare(
        recipe,
        cases,
        copies=recipe.copies if split == "train" else 0,
        seed=run.seed,
        folder=folder / "examples",
        progress=run.progress,
    )
    if sampler is None:
        wanted = (*recipe.interface.needed_signals, *recipe.interface.sites[:1])
        raise TrainingError(
            f"None of the {len(cases)} records of the {split} split has a clean stretch of "
            f"{' and '.join(wanted)}, which {run.name} learns from. Add records that do."
        )
    return sampler, used


def _scores(run: Run, draft: Draft, gate: Model | None) -> dict[str, Any]:
    interface, estimator = draft.interface, estimator_of(draft, gate)
    population = population_of(run.corpus.split("train"), interface, run.progress)
    wanted = {"val": ("val", Protocol()), "test": ("test", Protocol())}
    if not interface.needs_cuff:
        wanted["test_uncalibrated"] = ("test", Protocol("none"))
    return {
        key: summarise(
            score_cases(
                estimator, interface, run.corpus.split(split), population, protocol, run.progress
            )
        )
        for key, (split, protocol) in wanted.items()
    }
