"""R-peak F1 against the expert beats of PhysioNet/CinC 2014, beside sleepecg and wfdb's XQRS.

pip install sleepecg; python benchmarks/r_peaks.py DATA/cinc2014
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import sleepecg
import wfdb
from wfdb import processing

from hemo_signals import Waveform
from hemo_signals.analysis import r_peaks_s
from hemo_signals.arrays import FloatArray
from hemo_training.corpus import open_corpus

TOLERANCE_S = 0.15
BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")


def by_sleepecg(ecg: Waveform) -> FloatArray:
    return sleepecg.detect_heartbeats(np.nan_to_num(ecg.samples), ecg.rate_hz) / ecg.rate_hz


def by_xqrs(ecg: Waveform) -> FloatArray:
    samples = np.nan_to_num(ecg.samples.astype(float))
    return processing.xqrs_detect(samples, ecg.rate_hz, verbose=False) / ecg.rate_hz


DETECTORS: dict[str, Callable[[Waveform], FloatArray]] = {
    "hemoserve": r_peaks_s,
    "sleepecg": by_sleepecg,
    "XQRS": by_xqrs,
}


def counts(found_s: FloatArray, true_s: FloatArray) -> tuple[int, int]:
    """Twice the beats that match one to one, and all beats found or labelled."""
    matches = found = true = 0
    while found < len(found_s) and true < len(true_s):
        lead_s = true_s[true] - found_s[found]
        matches += abs(lead_s) <= TOLERANCE_S
        found, true = found + (lead_s >= -TOLERANCE_S), true + (lead_s <= TOLERANCE_S)
    return 2 * matches, len(found_s) + len(true_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    cases = open_corpus(parser.parse_args().data).cases
    table = np.empty((len(cases), len(DETECTORS), 2))
    for row, case in zip(table, cases, strict=True):
        ecg, labels = case.load().ecg, wfdb.rdann(str(case.path), "atr")
        assert ecg is not None
        true_s = labels.sample[np.isin(labels.symbol, BEAT_SYMBOLS)] / ecg.rate_hz
        row[:] = [counts(detect(ecg), true_s) for detect in DETECTORS.values()]

    by_record = table[..., 0] / table[..., 1]
    is_test, is_easy = np.array([case.split == "test" for case in cases]), by_record[:, 1] >= 0.99
    rows = {
        f"{name}, {chosen.sum()} records": np.divide(*table[chosen].sum(axis=0).T)
        for name, chosen in (("All", is_test | True), ("train", ~is_test), ("test", is_test))
    }
    rows[f"Worst of the {is_easy.sum()} where sleepecg reaches 0.99"] = by_record[is_easy].min(
        axis=0
    )
    print("| F1 |", " | ".join(DETECTORS), "|\n|", " --- |" * (len(DETECTORS) + 1))
    for name, scores in rows.items():
        print(f"| {name} |", " | ".join(f"{score:.3f}" for score in scores), "|")


if __name__ == "__main__":
    main()
