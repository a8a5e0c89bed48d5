"""The scoring protocol: simulated readings, the served model, and a table of every window."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from hemo_registry.interface import Interface
from hemo_signals import Recording, Result
from hemo_signals.results import QUANTITIES
from hemo_training.corpus import Case
from hemo_training.examples import sites_with_truth
from hemo_training.recipe import Progress
from hemo_training.reference import (
    FIRST_READING_S,
    READING_EVERY_S,
    WINDOW_S,
    Reference,
    with_cuff_error,
)
from hemo_training.scoring.baselines import Population
from hemo_training.scoring.windows import score_site

Estimator = Callable[[Recording], Result]
Readings = Literal["exact", "realistic", "none"]

_COLUMNS = (
    *("source", "patient", "record", "site", "method", "start_s", "covered", "degraded", "age_s"),
    *("held_systolic", "rmse", "r", "variation", "true_variation"),
    *(name.format(q) for q in QUANTITIES for name in ("{}", "true_{}", "{}_low", "{}_high")),
)


@dataclass(frozen=True)
class Protocol:
    readings: Readings = "exact"
    every_s: float = READING_EVERY_S


def score_cases(
    estimator: Estimator,
    interface: Interface,
    cases: Sequence[Case],
    population: Population,
    protocol: Protocol,
    progress: Progress,
) -> pd.DataFrame:
    """Return a row for each method on each window. The estimator never sees a catheter."""
    rows = []
    for done, case in enumerate(cases):
        progress(f"Scoring {case.split}", done, len(cases))
        recording = case.load()
        sites = sites_with_truth(recording, interface)
        references = [Reference(site, recording.references[site]) for site in sites]
        if not references:
            continue
        sent = as_sent(recording, references, case, protocol)
        result = estimator(sent)
        for reference in references:
            times_s = [reading.at_s for reading in sent.readings if reading.site == reference.site]
            has_readings = protocol.readings != "none" and not reference.is_relative
            usual_s = np.inf if has_readings else reference.wave.start_s + FIRST_READING_S
            first_s = min(times_s, default=usual_s) + WINDOW_S
            about = {"source": case.source, "patient": case.patient, "record": case.name}
            scored = score_site(sent, reference, result, population, first_s=first_s)
            rows += [about | row for row in scored]
    frame = pd.DataFrame(rows, columns=_COLUMNS)
    return frame.astype({"covered": bool, **dict.fromkeys(_COLUMNS[7:], float)})


def as_sent(
    recording: Recording, references: Sequence[Reference], case: Case, protocol: Protocol
) -> Recording:
    """The recording with simulated readings in place of its own, and without its catheters."""
    readings = []
    if protocol.readings != "none":
        readings = [
            r for reference in references for r in reference.readings(every_s=protocol.every_s)
        ]
    if protocol.readings == "realistic":
        seeds = (zlib.crc32(text.encode()) for text in (case.patient, f"record {case.name}"))
        readings = with_cuff_error(readings, *map(np.random.default_rng, seeds))
    return replace(recording, readings=readings, references={})


def population_of(cases: Sequence[Case], interface: Interface, progress: Progress) -> Population:
    """The baselines that are learnt, from the training records that the model could use."""

    def usable() -> Iterator[tuple[str, Recording]]:
        for done, case in enumerate(cases):
            progress("Learning the baselines", done, len(cases))
            recording = case.load()
            references = {
                s: recording.references[s] for s in sites_with_truth(recording, interface)
            }
            yield f"{case.source}/{case.patient}", replace(recording, references=references)

    return Population.of(usable(), interface.sites)
