"""How far a candidate's answers lie from production's, in mmHg."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hemo_signals import ModelId, Result
from hemo_signals.arrays import FloatArray
from hemo_signals.results import QUANTITIES

_SAME_BEAT_S = 0.25
_MAX_LAG_S = 30.0  # How long one side's answers wait for the other's.

_Key = tuple[str, str]  # A site, and "waveform" or a quantity.
_Series = FloatArray  # A row of times in seconds over a row of mmHg.
_EMPTY = np.empty((2, 0))


@dataclass(frozen=True)
class Disagreement:
    """Candidate less production, over `count` samples or beats that both estimated."""

    production: ModelId
    candidate: ModelId
    site: str
    quantity: str  # "waveform", "systolic", "diastolic" or "mean".
    mean_absolute_mmhg: float
    bias_mmhg: float
    count: int

    def __str__(self) -> str:
        return (
            f"Candidate {self.candidate} differs from {self.production} in {self.site} "
            f"{self.quantity} by {self.mean_absolute_mmhg:.2f} mmHg "
            f"(bias {self.bias_mmhg:+.2f}, {self.count} values)"
        )


class Comparison:
    """Compares two streams of results, which may answer the same time at different calls."""

    def __init__(self, production: ModelId, candidate: ModelId) -> None:
        self._ids = (production, candidate)
        self._production: dict[_Key, _Series] = {}
        self._candidate: dict[_Key, _Series] = {}

    def add(self, production: Sequence[Result], candidate: Sequence[Result]) -> list[Disagreement]:
        for held, results in ((self._production, production), (self._candidate, candidate)):
            for key, series in held.items():
                held[key] = series[:, series[0] >= series[0].max(initial=-np.inf) - _MAX_LAG_S]
            for result in results:
                for key, series in _series(result):
                    old = held.get(key, _EMPTY)
                    # Whatever is held from after this time predates a jump of the clock.
                    held[key] = np.hstack((old[:, old[0] < series[0, 0]], series))
        found = []
        for key in sorted(self._production.keys() & self._candidate.keys()):
            differences = self._take_differences(key)
            if len(differences):
                mean_absolute, bias = float(np.abs(differences).mean()), float(differences.mean())
                found.append(Disagreement(*self._ids, *key, mean_absolute, bias, len(differences)))
        return found

    def _take_differences(self, key: _Key) -> FloatArray:
        ours, theirs = self._production[key], self._candidate[key]
        if not (ours.size and theirs.size):
            return np.empty(0)
        is_waveform = key[1] == "waveform"
        reach_s = 1e-4 if is_waveform else _SAME_BEAT_S
        due = ours[0] <= theirs[0, -1] + reach_s
        self._production[key] = ours[:, ~due]
        times_s, values = ours[:, due]
        position = np.interp(times_s, theirs[0], np.arange(theirs.shape[1]))
        nearest = theirs[:, np.rint(position).astype(int)]
        matched = np.interp(times_s, *theirs) if is_waveform else nearest[1]
        near = np.abs(nearest[0] - times_s) <= (0.05 if is_waveform else _SAME_BEAT_S)
        differences = (matched - values)[near]
        return differences[np.isfinite(differences)]


class Tally:
    """Pools disagreements, for a summary."""

    def __init__(self) -> None:
        self._totals: dict[tuple[ModelId, ModelId, str, str], Disagreement] = {}

    def add(self, new: Disagreement) -> None:
        key = (new.production, new.candidate, new.site, new.quantity)
        if old := self._totals.get(key):
            count = old.count + new.count
            share = new.count / count
            new = replace(
                new,
                mean_absolute_mmhg=(1 - share) * old.mean_absolute_mmhg
                + share * new.mean_absolute_mmhg,
                bias_mmhg=(1 - share) * old.bias_mmhg + share * new.bias_mmhg,
                count=count,
            )
        self._totals[key] = new

    def take(self) -> list[Disagreement]:
        totals, self._totals = self._totals, {}
        return list(totals.values())


def _series(result: Result) -> Iterator[tuple[_Key, _Series]]:
    for site, waveform in result.waveforms.items():
        if waveform.unit == "mmHg" and len(waveform.samples):
            yield (site, "waveform"), np.vstack((waveform.times_s, waveform.samples))
    # Beats where the model gives them, else windows.
    for site, table in {**result.windows, **result.beats}.items():
        for quantity in QUANTITIES if len(table) else ():
            yield (site, quantity), np.vstack((table.at_s, getattr(table, quantity)))
