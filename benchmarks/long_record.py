"""Measures the peak memory of `hemo estimate`, its own server included, on a long WFDB record.

python benchmarks/long_record.py --hours 72 [flags for hemo estimate]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from hemo_signals.simulator import simulate

_RATE_HZ = 125
_REPEAT_S = 300
_GAIN = 1000


def write_record(folder: Path, hours: float) -> None:
    """Repeat five minutes of a simulated patient, with a cuff reading in each."""
    recording = simulate(seconds=_REPEAT_S, ecg_rate_hz=_RATE_HZ, ppg_rate_hz=_RATE_HZ).recording
    frames = np.column_stack([wave.samples for wave in recording.inputs.values()]) * _GAIN
    repeats = round(hours * 3600 / _REPEAT_S)
    with (folder / "long.dat").open("wb") as file:
        for _ in range(repeats):
            file.write(frames.round().astype("<i2").tobytes())
    (folder / "long.hea").write_text(
        f"long 2 {_RATE_HZ} {repeats * len(frames)}\n"
        f"long.dat 16 {_GAIN}/mV 16 0 0 0 0 II\nlong.dat 16 {_GAIN}/NU 16 0 0 0 0 PLETH\n"
    )
    cuff = recording.readings[0]
    rows = (
        f"{cuff.at_s + index * _REPEAT_S},{cuff.systolic:.0f},{cuff.diastolic:.0f}\n"
        for index in range(repeats)
    )
    (folder / "cuffs.csv").write_text("time,systolic,diastolic\n" + "".join(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--hours", type=float, default=72)
    arguments, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_record(folder, arguments.hours)
        files = [folder / "long", "--cuff-file", folder / "cuffs.csv", "--out", folder / "abp.csv"]
        subprocess.run([sys.executable, "-m", "hemo_cli", "estimate", *files, *flags], check=True)
        written_mb = (folder / "abp.csv").stat().st_size / 1e6
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(
        f"{arguments.hours:g} h: peak {peak_mb:.0f} MB resident, "
        f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, {written_mb:.0f} MB of CSV"
    )


if __name__ == "__main__":
    main()
