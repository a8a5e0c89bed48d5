"""Picks the ECG, the pleth and the catheter lines among a file's channels, and their units."""

from dataclasses import dataclass

import numpy as np

from hemo_formats.contents import SLOWEST_WAVE_HZ, Channel, Contents
from hemo_formats.errors import AmbiguousFileError, FileError, quoted
from hemo_formats.options import NONE, Options, is_called
from hemo_signals.arrays import FloatArray
from hemo_signals.recording import INPUT_SIGNALS, RELATIVE_UNIT, SITES
from hemo_signals.units import mmhg_per, mv_per

_PROBES = 8
_PROBE_SAMPLES = 4096
_LARGEST_ECG_SWING_MV = 30.0
_UNITLESS = ("z", "nu", "au", "a.u.", "n.u.", RELATIVE_UNIT)
_MOST_NAMES_SHOWN = 30


@dataclass(frozen=True)
class Chosen:
    channel: Channel
    unit: str
    factor: float = 1.0
    remark: str = ""

    def __str__(self) -> str:
        remark = f", {self.remark}" if self.remark else ""
        return f"{quoted(self.channel.name)} at {self.channel.rate_hz:.6g} Hz{remark}"


def choose(contents: Contents, options: Options) -> dict[str, Chosen]:
    """Return a channel for each signal that the file has."""
    wanted = {"ECG": options.ecg, "PPG": options.ppg}
    named = {
        signal: _named(contents, name, signal)
        for signal, name in wanted.items()
        if name is not None and name.casefold() != NONE
    }
    if len(named) == 2 and named["ECG"] is named["PPG"]:
        raise FileError("--ecg and --ppg name the same channel.", reason="INVALID_OPTION")
    free = [one for one in contents.channels if all(one is not taken for taken in named.values())]
    chosen = {}
    for signal in (*INPUT_SIGNALS, *SITES):
        channel = named.get(signal) if wanted.get(signal) is not None else _best(free, signal)
        if channel is None:
            continue
        if signal == "ECG":
            chosen[signal] = _as_ecg(channel, options.ecg_unit)
        else:
            chosen[signal] = Chosen(channel, "") if signal == "PPG" else _as_line(channel, signal)
    if not chosen.keys() & set(INPUT_SIGNALS):
        for one in free:
            if one.role and one.role.signal in INPUT_SIGNALS and one.rate_hz < SLOWEST_WAVE_HZ:
                raise AmbiguousFileError(
                    f"{quoted(one.name)} comes at {one.rate_hz:.3g} Hz, too slow for a waveform. "
                    "Give the file of waveforms, or a table's right --time-unit or --rate."
                )
        raise FileError(
            f"No ECG or pleth waveform was found. {listing(contents)} "
            "Name them with --ecg and --ppg, by name or by number.",
            reason="CHANNEL_NOT_FOUND",
        )
    return chosen


def _named(contents: Contents, name: str, signal: str) -> Channel:
    flag = f"--{signal.lower()}"
    matches = [one for one in contents.channels if is_called(one.name, one.number, name)]
    matches = [one for one in matches if one.name == name] or matches
    if not matches:
        raise FileError(
            f"{flag} is {name!r}, but no waveform has that name or number. {listing(contents)}",
            reason="CHANNEL_NOT_FOUND",
        )
    if len(matches) > 1:
        numbers = " or ".join(str(one.number) for one in matches)
        raise AmbiguousFileError(f"Several channels are called {name!r}. Give {flag} {numbers}.")
    return matches[0]


def listing(contents: Contents) -> str:
    if contents.names and not any(contents.names):
        return f"The file has {len(contents.names)} columns and no header."
    shown = enumerate(contents.names[:_MOST_NAMES_SHOWN], 1)
    return f"The file has: {', '.join(f'{n} {quoted(name)}' for n, name in shown) or 'nothing'}."


def _best(channels: list[Channel], signal: str) -> Channel | None:
    ranked = sorted(
        (one.role.rank, index, one)
        for index, one in enumerate(channels)
        if one.role and one.role.signal == signal and _is_wave(one)
    )
    candidates = [one for _, _, one in ranked]
    if len(candidates) < 2:
        return next(iter(candidates), None)
    # A lead that was off for most of the record gives way to one that was on.
    live_counts = [sum(np.ptp(probe) > 0 for probe in _probes(one)) for one in candidates]
    pairs = zip(candidates, live_counts, strict=True)
    return next(one for one, count in pairs if 2 * count >= max(live_counts))


def _is_wave(channel: Channel) -> bool:
    if channel.rate_hz < SLOWEST_WAVE_HZ or not channel.stretches:
        return False
    if not channel.name.casefold().endswith("spo2"):
        return True
    # Saturation that is repeated on every row of a table changes far more rarely than a wave.
    values = _some_values(channel)
    return int(np.count_nonzero(np.diff(values))) > 2 * len(values) / channel.rate_hz


def _probes(channel: Channel) -> list[FloatArray]:
    """Return the finite samples of a few short stretches, spread over the channel."""
    ends = np.cumsum([stop - first for first, stop in channel.stretches])
    total = int(ends[-1]) if len(ends) else 0
    probes = []
    for position in range(0, total, max(total // _PROBES, _PROBE_SAMPLES)):
        index = int(np.searchsorted(ends, position, side="right"))
        stop = channel.stretches[index][1]
        first = stop - (int(ends[index]) - position)
        samples = channel.read(first, min(stop, first + _PROBE_SAMPLES))
        probes.append(samples[np.isfinite(samples)].astype(np.float64))
    return [probe for probe in probes if len(probe)]


def _some_values(channel: Channel) -> FloatArray:
    return np.concatenate(_probes(channel) or [np.zeros(1)])


def _as_ecg(channel: Channel, given_unit: str | None) -> Chosen:
    unit = given_unit or channel.unit
    if (factor := mv_per(unit)) is not None:
        return Chosen(channel, "mV", factor, "in mV" if factor == 1 else f"from {unit} to mV")
    swings = [float(np.ptp(np.percentile(probe, [0.5, 99.5]))) for probe in _probes(channel)]
    swing = float(np.median(swings or [0.0]))
    if given_unit == RELATIVE_UNIT:
        return Chosen(channel, "mV", 1 / swing if swing > 1e-30 else 1.0, "scaled to swing by 1 mV")
    if swing > _LARGEST_ECG_SWING_MV or unit.casefold() not in ("", *_UNITLESS):
        said = f"is in {quoted(unit)}" if unit else "has no unit"
        raise AmbiguousFileError(
            f"The ECG {quoted(channel.name)} {said} and swings by {swing:.4g}. Give --ecg-unit "
            "mV, uV or V, or --ecg-unit relative for a converter's raw counts."
        )
    return Chosen(channel, "mV", 1.0, "no unit, taken as mV")


def _as_line(channel: Channel, site: str) -> Chosen:
    if (factor := mmhg_per(channel.unit)) is not None:
        conversion = "in mmHg" if factor == 1 else f"from {channel.unit} to mmHg"
        return Chosen(channel, "mmHg", factor, f"{conversion}, as a reference only")
    if not channel.unit and _looks_like_mmhg(_some_values(channel), site):
        return Chosen(channel, "mmHg", 1.0, "no unit, taken as mmHg, as a reference only")
    return Chosen(channel, RELATIVE_UNIT, 1.0, "not in a unit of pressure, as a reference only")


def _looks_like_mmhg(values: FloatArray, site: str) -> bool:
    """Tell mmHg from z-scores, a range of 0 to 1, kPa and raw counts, as far as size can."""
    low, high = (25.0, 250.0) if site == "ABP" else (1.5, 100.0)
    return bool(low <= np.median(values) <= high)
