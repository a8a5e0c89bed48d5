"""What can be had without a model, and so what a model has to beat."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from hemo_signals import Recording
from hemo_signals.analysis import r_peaks_s
from hemo_signals.arrays import FloatArray, IntArray
from hemo_signals.filters import bridged
from hemo_signals.peaks import RATE_HZ
from hemo_signals.pressures import pulsatile_beats, typical_pressures
from hemo_training.reference import WINDOW_S, Reference

HOLD, SCALED_PPG, AVERAGE_BEAT, POPULATION = "hold", "scaled PPG", "average beat", "population mean"

_BEAT_SAMPLES = round(1.5 * RATE_HZ)
_SECONDS_PER_RECORD = 64.0  # Plenty for an average, and keeps a long record from ruling it.


@dataclass
class Population:
    """By site, the training patients' mean pressures and their average beat after an R peak."""

    pressures: dict[str, FloatArray] = field(default_factory=dict)
    beats: dict[str, FloatArray] = field(default_factory=dict)

    @classmethod
    def of(cls, recordings: Iterable[tuple[str, Recording]], sites: Iterable[str]) -> "Population":
        """Take (patient, recording) pairs."""
        levels: dict[str, dict[str, list[FloatArray]]] = {site: {} for site in sites}
        sums = {site: np.zeros((2, _BEAT_SAMPLES)) for site in levels}
        for patient, whole in recordings:
            recording = whole.between(whole.start_s, whole.start_s + _SECONDS_PER_RECORD)
            peaks_s = None
            for site in levels.keys() & recording.references.keys():
                reference = Reference(site, recording.references[site])
                if peaks_s is None:
                    peaks_s = r_peaks_s(recording.ecg) if recording.ecg else np.empty(0)
                for start_s in np.arange(reference.wave.start_s, reference.wave.end_s, WINDOW_S):
                    samples = reference.samples(start_s)
                    if not reference.is_plausible(samples):
                        continue
                    pressures = reference.pressures(start_s)[:3]
                    if not np.isnan(pressures[2]):
                        levels[site].setdefault(patient, []).append(pressures)
                    phase = _since_peak(peaks_s, start_s + np.arange(len(samples)) / RATE_HZ)
                    shape = (samples - samples.mean()) / samples.std()
                    sums[site] += [np.bincount(phase, w, _BEAT_SAMPLES) for w in (shape, None)]
        population = cls()
        for site, (total, count) in sums.items():
            if levels[site]:
                means = [np.mean(rows, axis=0) for rows in levels[site].values()]
                population.pressures[site] = np.mean(means, axis=0)
            if count[:-1].any():
                population.beats[site] = total / np.maximum(count, 1)
        return population

    def beat_train(self, site: str, peaks_s: FloatArray, times_s: FloatArray) -> FloatArray:
        return self.beats[site][_since_peak(peaks_s, times_s)]


def stretched(samples: FloatArray, pressures: FloatArray) -> FloatArray:
    """Stretch a window's typical beat from diastolic to systolic, or move it to a lone mean."""
    systolic, diastolic, mean = pressures
    if np.isnan(samples).all():
        return samples
    if np.isnan(systolic):
        return samples - np.nanmean(samples) + np.nan_to_num(mean)
    high, low, _ = typical_pressures(pulsatile_beats(bridged(samples, np.isnan(samples)))[1])
    if not high > low:
        low, high = np.nanmin(samples), np.nanmax(samples)
    if high == low:
        return samples - low + mean
    return diastolic + (systolic - diastolic) * (samples - low) / (high - low)


def _since_peak(peaks_s: FloatArray, times_s: FloatArray) -> IntArray:
    last_s = np.append(-np.inf, peaks_s)[np.searchsorted(peaks_s, times_s, side="right")]
    return np.minimum((times_s - last_s) * RATE_HZ, _BEAT_SAMPLES - 1).astype(int)
