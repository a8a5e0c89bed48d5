"""Holds a split's examples and draws batches that give each patient a fair share."""

from collections.abc import Sequence

import numpy as np

from hemo_signals.arrays import FloatArray, IntArray
from hemo_training.examples import Examples

Batch = dict[str, FloatArray]


class Sampler:
    def __init__(self, records: Sequence[Examples], patients: Sequence[str]) -> None:
        self.arrays = {name: np.concatenate([r[name] for r in records]) for name in records[0]}
        counts = np.array([len(record["at_s"]) for record in records])
        self._record_first = np.repeat(np.cumsum(counts) - counts, counts)
        # Seconds on one axis, with the records far apart, so that one search serves them all.
        self._time_s = self.arrays["at_s"] + 1e7 * np.repeat(np.arange(len(counts)), counts)
        self.patients = np.repeat(np.unique(patients, return_inverse=True)[1], counts)
        # A long stay counts for more than a short one, but not in proportion.
        weights = np.bincount(self.patients)[self.patients] ** -0.5
        self._cumulative = np.cumsum(weights) / weights.sum()

    def __len__(self) -> int:
        return len(self.patients)

    def draw(self, random: np.random.Generator, count: int) -> IntArray:
        return np.minimum(np.searchsorted(self._cumulative, random.random(count)), len(self) - 1)

    def earlier(self, rows: IntArray, by_s: FloatArray) -> IntArray:
        """For each row, the example of the same record about `by_s` before it."""
        found = np.searchsorted(self._time_s, self._time_s[rows] - by_s)
        return np.clip(found, self._record_first[rows], rows)

    def age_s(self, rows: IntArray) -> FloatArray:
        """How far into its record's examples each row is."""
        return self._time_s[rows] - self._time_s[self._record_first[rows]]

    def take(self, rows: IntArray) -> Batch:
        return {name: array[rows].astype(np.float32) for name, array in self.arrays.items()}
