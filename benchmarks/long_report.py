"""Times writing and opening the report of a day: `python benchmarks/long_report.py`.

The day is ten minutes of a simulated patient and of their estimate, repeated. Each block is packed
by itself, so the repeats make the file no smaller.
"""

import shutil
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from hemo_client import Client, Recording, Result, Waveform
from hemo_server.local import local_server
from hemo_signals.simulator import Patient, simulate
from hemo_view import write_report

PIECE_S, REPEATS = 600, 144
SETTLED = "#waves[aria-busy=false]"


def repeated(wave: Waveform) -> Waveform:
    return replace(wave, samples=np.tile(wave.samples, REPEATS))


def later(result: Result, by_s: float) -> Result:
    return Result(
        model=result.model,
        waveforms={n: replace(w, start_s=w.start_s + by_s) for n, w in result.waveforms.items()},
        windows={n: replace(t, at_s=t.at_s + by_s) for n, t in result.windows.items()},
        window_measures={
            n: replace(m, at_s=m.at_s + by_s) for n, m in result.window_measures.items()
        },
        spans=[replace(s, start_s=s.start_s + by_s, end_s=s.end_s + by_s) for s in result.spans],
        answered_until_s=result.answered_until_s + by_s,
    )


def write_day(path: Path) -> None:
    patient = Patient(loose_probe=(400, 430))
    piece = simulate(patient, seconds=PIECE_S, cuffs_at_s=(10, 310)).recording
    with local_server() as address, Client(address) as client:
        result = client.estimate(piece)
    shifts_s = range(0, PIECE_S * REPEATS, PIECE_S)
    day = Recording(
        **{signal.lower(): repeated(wave) for signal, wave in piece.inputs.items()},
        references={"ABP": repeated(piece.references["ABP"])},
        readings=[replace(r, at_s=r.at_s + by_s) for by_s in shifts_s for r in piece.readings],
    )
    started_s = time.process_time()
    write_report(path, day, Result.join(later(result, by_s) for by_s in shifts_s))
    print(f"{path.stat().st_size / 1e6:.0f} MB in {time.process_time() - started_s:.0f} s of CPU")


def open_day(path: Path) -> None:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        started_s = time.perf_counter()
        page.goto(path.as_uri(), timeout=0)
        page.wait_for_selector(SETTLED)
        print(f"Drawn after {time.perf_counter() - started_s:.1f} s")
        for view_s in ((0, 86400), (40000, 40600), (70000, 70010)):
            started_s = time.perf_counter()
            page.evaluate("(view) => waves.show(...view)", list(view_s))
            print(f"{view_s[1] - view_s[0]} s shown in {time.perf_counter() - started_s:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_day(Path(folder) / "day.html")
        open_day(Path(folder) / "day.html")
