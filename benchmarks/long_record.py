"""Peak memory of `hemo estimate`, its own server included, on a WFDB record of many hours."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from hemo_signals.simulator import simulate

TARGET_MB = 500
RATE_HZ = 125
COUNTS_PER_UNIT = 2000
CUFF_EVERY_S = 900


def write_record(folder: Path, hours: int) -> Path:
    """One simulated ten minutes, over and over."""
    recording = simulate(seconds=600, ecg_rate_hz=RATE_HZ, ppg_rate_hz=RATE_HZ).recording
    frames = np.array([wave.samples for wave in recording.inputs.values()]).T * COUNTS_PER_UNIT
    with (folder / "long.dat").open("wb") as file:
        for _ in range(6 * hours):
            file.write(frames.astype("<i2").tobytes())
    signals = [
        f"long.dat 16 {COUNTS_PER_UNIT}/{unit} 16 0 0 0 0 {name}"
        for name, unit in (("II", "mV"), ("PLETH", "NU"))
    ]
    lines = [f"long 2 {RATE_HZ} {hours * 3600 * RATE_HZ}", *signals, ""]
    (folder / "long.hea").write_text("\n".join(lines))
    return folder / "long.hea"


def main() -> int:
    parser = argparse.ArgumentParser(description=f"{__doc__} Other flags go to hemo estimate.")
    parser.add_argument("--hours", type=int, default=72)
    arguments, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        record = write_record(Path(folder), arguments.hours)
        cuffs = [f"--cuff=118/71/91@{t}" for t in range(10, arguments.hours * 3600, CUFF_EVERY_S)]
        command = ["estimate", str(record), *cuffs, "--json", "--out", f"{folder}/abp.csv", *flags]
        (report,) = json.loads(
            subprocess.check_output([sys.executable, "-m", "hemo_cli", *command])
        )
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = usage.ru_utime + usage.ru_stime
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(
        "Model {name}:{version}".format(**report["model"]), "answered seconds:", report["seconds"]
    )
    print(f"{peak_mb:.0f} MB at peak (target {TARGET_MB}), {cpu_s:.0f} s of CPU")
    return int(peak_mb >= TARGET_MB)


if __name__ == "__main__":
    sys.exit(main())
