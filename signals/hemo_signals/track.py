"""One signal of a live stream: pieces in as they come, windows out on an even grid."""

import math
from dataclasses import replace

import numpy as np

from hemo_signals.arrays import FloatArray
from hemo_signals.recording import Waveform
from hemo_signals.resampling import resample

# A piece stamped this close to where the last one ended continues it. Stamps jitter, and a
# drifting clock is followed in steps of this size.
_JITTER_S = 0.02
_JITTER_SAMPLES = 0.75
_LARGEST_SAMPLE = 1e30  # Filters could overflow beyond it, so it counts as a gap.


class Track:
    """The recent samples of one signal. Times are seconds from the stream's origin."""

    def __init__(self) -> None:
        self._runs: list[Waveform] = []  # Evenly sampled stretches, in order.
        self._resampled: dict[float, tuple[int, FloatArray]] = {}  # The last window, by rate.
        self.end_s = -math.inf

    def append(self, piece: Waveform) -> float:
        """Add what is new in `piece`, and return how many seconds of it had come before."""
        slack_s = max(_JITTER_S, _JITTER_SAMPLES / piece.rate_hz)
        repeated_s = 0.0
        if piece.start_s < self.end_s - slack_s:
            repeated_s = min(self.end_s, piece.end_s) - piece.start_s
            piece = piece.between(self.end_s - 0.5 / piece.rate_hz, math.inf)
        if not len(piece.samples):
            return repeated_s
        samples = piece.samples.copy()
        samples[np.abs(samples) >= _LARGEST_SAMPLE] = np.nan
        last = self._runs[-1] if self._runs else None
        if last and last.rate_hz == piece.rate_hz and piece.start_s <= self.end_s + slack_s:
            samples = np.concatenate((last.samples, samples))
            self._runs[-1] = Waveform(samples, last.rate_hz, last.start_s)
        else:
            self._runs.append(Waveform(samples, piece.rate_hz, piece.start_s))
        self.end_s = self._runs[-1].end_s
        return repeated_s

    def holds(self, piece: Waveform) -> bool:
        """Whether `piece` repeats samples that are still here, value for value."""
        for run in self._runs:
            half_s = 0.5 / run.rate_hz
            old = run.between(piece.start_s - half_s, piece.end_s - half_s).samples
            new = piece.between(run.start_s - half_s, run.end_s - half_s).samples
            if len(old) and np.array_equal(old, new, equal_nan=True):
                return True
        return False

    def shift(self, by_s: float) -> None:
        self._runs = [replace(run, start_s=run.start_s + by_s) for run in self._runs]
        self._resampled.clear()
        self.end_s += by_s

    def window(self, rate_hz: float, first: int, stop: int) -> FloatArray:
        """Return samples `first` up to `stop` of the grid at `rate_hz`, NaN where there are none.

        Windows move forward and overlap, so only what the last one lacked is resampled.
        """
        kept_first, kept = self._resampled.get(rate_hz, (first, np.empty(0, np.float32)))
        kept_stop = kept_first + len(kept)
        if first > kept_stop:
            kept_first, kept_stop, kept = first, first, kept[:0]
        if first < kept_first:
            kept_first, kept = first, np.append(self._resample(rate_hz, first, kept_first), kept)
        if stop > kept_stop:
            kept = np.concatenate((kept, self._resample(rate_hz, kept_stop, stop)))
        self._resampled[rate_hz] = (kept_first, kept)
        return kept[first - kept_first : stop - kept_first]

    def next_sample_s(self, after_s: float) -> float:
        """Return the first time from `after_s` on that has samples, or infinity."""
        return next(
            (max(run.start_s, after_s) for run in self._runs if run.end_s > after_s), math.inf
        )

    def forget(self, *, samples_before_s: float, windows_before_s: float) -> None:
        self._runs = [run for run in self._runs if run.end_s > samples_before_s]
        if self._runs and self._runs[0].start_s < samples_before_s:
            self._runs[0] = self._runs[0].between(samples_before_s, math.inf)
        for rate_hz, (first, kept) in list(self._resampled.items()):
            surplus = math.floor(windows_before_s * rate_hz) - first
            if surplus >= len(kept):
                del self._resampled[rate_hz]
            elif surplus > 0:
                self._resampled[rate_hz] = (first + surplus, kept[surplus:])

    def release(self) -> None:
        """Stop holding the whole of a long piece for the sake of its last seconds."""
        if self._runs and (run := self._runs[0]).samples.base is not None:
            self._runs[0] = Waveform(run.samples.copy(), run.rate_hz, run.start_s)

    def _resample(self, rate_hz: float, first: int, stop: int) -> FloatArray:
        start_s, end_s, count = first / rate_hz, stop / rate_hz, stop - first
        result = None
        for run in self._runs:
            if run.start_s < end_s and run.end_s > start_s:
                values = resample(run, rate_hz=rate_hz, start_s=start_s, count=count)
                result = values if result is None else np.where(np.isnan(result), values, result)
        return np.full(count, np.nan, np.float32) if result is None else result
