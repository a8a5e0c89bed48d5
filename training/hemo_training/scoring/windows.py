"""Compares one recording's estimate, and the baselines, with its catheter, window by window."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hemo_signals import Flag, Pressures, Reading, Recording, Result, Waveform
from hemo_signals.analysis import r_peaks_s
from hemo_signals.arrays import FloatArray
from hemo_signals.peaks import RATE_HZ
from hemo_signals.pressures import reading_pressures
from hemo_signals.recording import RELATIVE_UNIT
from hemo_signals.resampling import resample
from hemo_signals.results import QUANTITIES
from hemo_training.reference import LARGEST_SHIFT_S, WINDOW_S, Reference, best_shift, padded_slice
from hemo_training.scoring import baselines
from hemo_training.scoring.baselines import Population

MODEL = "model"
Row = dict[str, Any]  # One method on one window of one site.

_WINDOW_SAMPLES = round(WINDOW_S * RATE_HZ)
_UNKNOWN = np.full(3, np.nan)


def score_site(
    recording: Recording,
    reference: Reference,
    result: Result,
    population: Population,
    *,
    first_s: float,
) -> list[Row]:
    """A row for the model on each plausible window from `first_s` on, covered or not.

    The baselines get rows only where the model is covered, so that all are judged alike.
    """
    site, origin_s = reference.site, result.spans[0].start_s if result.spans else recording.start_s
    count = max(0, round((recording.end_s - origin_s) * RATE_HZ))
    truth = reference.samples(origin_s, count / RATE_HZ)
    waves = _waves(recording, result, population, site, origin_s, count)
    shifts = {
        method: best_shift(wave, truth, earliest_s=-LARGEST_SHIFT_S, latest_s=LARGEST_SHIFT_S)
        for method, wave in waves.items()
    }
    readings = [reading for reading in recording.readings if reading.site == site]
    is_in_mmhg = not reference.is_relative and (
        site not in result.waveforms or result.waveforms[site].unit != RELATIVE_UNIT
    )
    rows = []
    for first in range(0, count - _WINDOW_SAMPLES + 1, _WINDOW_SAMPLES):
        start_s, window = origin_s + first / RATE_HZ, slice(first, first + _WINDOW_SAMPLES)
        if start_s < first_s - 1e-6 or not reference.is_plausible(truth[window]):
            continue
        *true, true_variation = reference.pressures(start_s)
        held, age_s = _last_reading(readings, start_s)
        served = _served(result, site, start_s)
        is_covered = np.isfinite(waves[MODEL][window]).all() if MODEL in waves else bool(served)
        common = {
            "site": site,
            "start_s": start_s,
            "covered": bool(is_covered),
            "age_s": age_s,
            "held_systolic": held[0],
            **_named("true_", true),
        }
        if not is_covered:
            rows.append({**common, "method": MODEL})
            continue
        usual = population.pressures.get(site, _UNKNOWN)
        level = usual if np.isnan(held[2]) else held
        methods: dict[str, Row] = {MODEL: served | {"true_variation": true_variation}}
        for method, values in ((baselines.HOLD, held), (baselines.POPULATION, usual)):
            if not np.isnan(values[2]):
                methods[method] = _named("", values)
        for method, wave in waves.items():
            estimate = wave[window] if method == MODEL else baselines.stretched(wave[window], level)
            aligned = padded_slice(truth, first - shifts[method], _WINDOW_SAMPLES)
            figures = _compare(estimate, aligned, is_in_mmhg=is_in_mmhg)
            if method != MODEL and is_in_mmhg:
                figures |= _named("", (level[0], level[1], estimate.mean()))
            methods[method] = methods.get(method, {}) | figures
        rows += [{**common, "method": method, **figures} for method, figures in methods.items()]
    return rows


def _waves(
    recording: Recording,
    result: Result,
    population: Population,
    site: str,
    origin_s: float,
    count: int,
) -> dict[str, FloatArray]:
    if site not in result.waveforms:
        return {}
    waves = {MODEL: _on_grid(result.waveforms[site], origin_s, count)}
    if site == "ABP" and recording.ppg is not None:
        waves[baselines.SCALED_PPG] = _on_grid(recording.ppg, origin_s, count)
    if site in population.beats and recording.ecg is not None:
        times_s = origin_s + np.arange(count) / RATE_HZ
        waves[baselines.AVERAGE_BEAT] = population.beat_train(
            site, r_peaks_s(recording.ecg), times_s
        )
    return waves


def _on_grid(waveform: Waveform, origin_s: float, count: int) -> FloatArray:
    return resample(waveform, rate_hz=RATE_HZ, start_s=origin_s, count=count).astype(float)


def _last_reading(readings: Sequence[Reading], start_s: float) -> tuple[FloatArray, float]:
    """The reading in force for most of a window, as it is for the model."""
    taken = [reading for reading in readings if reading.at_s < start_s + WINDOW_S / 2]
    if not taken:
        return _UNKNOWN, np.nan
    last = max(taken, key=lambda reading: reading.at_s)
    return np.array(reading_pressures(last)), max(start_s - last.at_s, 0.0)


def _served(result: Result, site: str, start_s: float) -> Row:
    """The numbers that the server gave for a window; none if it withheld them."""
    table: Pressures | None = result.windows.get(site)
    if table is None or not len(found := np.flatnonzero(np.abs(table.at_s - start_s) < 0.01)):
        return {}
    names = [f"{quantity}{bound}" for quantity in QUANTITIES for bound in ("", "_low", "_high")]
    row = {name: float(getattr(table, name)[found[0]]) for name in names}
    flags = {
        flag
        for span in result.spans
        if span.start_s < start_s + WINDOW_S - 0.01 and span.end_s > start_s + 0.01
        for flag in span.flags
    }
    row["degraded"] = bool(flags - {Flag.NEW_CUFF_ADVISED, Flag.OLD_CUFF, Flag.UNCALIBRATED})
    if variation := result.window_measures.get("pulse_pressure_variation"):
        values = variation.values[np.abs(variation.at_s - start_s) < 0.01]
        row["variation"] = float(values[0]) if len(values) else np.nan
    return row


def _compare(estimate: FloatArray, truth: FloatArray, *, is_in_mmhg: bool) -> Row:
    known = np.isfinite(estimate) & np.isfinite(truth)
    estimate, truth = estimate[known], truth[known]
    if len(truth) < 2:
        return {}
    has_shape = estimate.std() > 0 and truth.std() > 0
    return {
        "rmse": float(np.sqrt(np.mean((estimate - truth) ** 2))) if is_in_mmhg else np.nan,
        "r": float(np.corrcoef(estimate, truth)[0, 1]) if has_shape else 0.0,
    }


def _named(prefix: str, values: Sequence[float] | FloatArray) -> Row:
    return {prefix + name: float(value) for name, value in zip(QUANTITIES, values, strict=True)}
