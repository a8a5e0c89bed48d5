"""Sums a table of windows up into the figures that are published."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hemo_signals.results import QUANTITIES
from hemo_training.scoring import baselines
from hemo_training.scoring.windows import MODEL

MOVED_MMHG = 10.0
LOW_MEAN_MMHG, HIGH_SYSTOLIC_MMHG = 65.0, 140.0
AGE_EDGES_S = (0, 60, 120, 180, 240, 300, math.inf)

Figures = dict[str, Any]  # Fit for JSON: a figure that cannot be measured is absent or None.

_RESAMPLES = 1000
_AAMI_BIAS_MMHG, _AAMI_SD_MMHG = 5.0, 8.0
# The least share of errors within 5, 10 and 15 mmHg.
_BHS_GRADES = {"A": (0.6, 0.85, 0.95), "B": (0.5, 0.75, 0.9), "C": (0.4, 0.65, 0.85)}
_RATIOS = (
    ("rmse", baselines.SCALED_PPG),
    ("systolic_mae", baselines.HOLD),
    ("moved_mae", baselines.HOLD),
)


def summarise(windows: pd.DataFrame) -> list[Figures]:
    """One entry for each source and site."""
    groups = with_errors(windows).groupby(["source", "site"])
    return [{"source": source, "site": site, **_group(rows)} for (source, site), rows in groups]


def with_errors(windows: pd.DataFrame) -> pd.DataFrame:
    errors = {f"{q}_error": windows[q] - windows[f"true_{q}"] for q in QUANTITIES}
    absolute = {f"{q}_mae": errors[f"{q}_error"].abs() for q in QUANTITIES}
    has_moved = (windows["true_systolic"] - windows["held_systolic"]).abs() >= MOVED_MMHG
    moved = absolute["systolic_mae"].where(has_moved)
    return windows.assign(**errors, **absolute, moved_mae=moved)


def _group(rows: pd.DataFrame) -> Figures:
    own = rows[rows["method"] == MODEL]
    covered = rows[rows["covered"]]
    patients = sorted(covered["patient"].unique())
    figures = {
        "patients": own["patient"].nunique(),
        "windows": len(own),
        "coverage": _rounded(own["covered"].mean()),
        "methods": {},
    }
    if not patients:
        return figures
    # Every figure is resampled with the same patients, so that a ratio's interval is a paired one.
    share = np.full(len(patients), 1 / len(patients))
    draws = np.random.default_rng(0).multinomial(len(patients), share, _RESAMPLES)
    weights = np.vstack((np.ones(len(patients)), draws))
    resampled = {
        method: _resampled(windows, patients, weights)
        for method, windows in covered.groupby("method", sort=False)
    }
    figures["methods"] = {
        method: {name: _with_interval(values) for name, values in named.items()}
        for method, named in resampled.items()
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        figures["ratios"] = {
            f"{name} / {baseline}": _with_interval(
                resampled[MODEL][name] / resampled[baseline][name]
            )
            for name, baseline in _RATIOS
            if name in resampled[MODEL] and name in resampled.get(baseline, {})
        }
    own = own[own["covered"]]
    figures["agreement"] = {q: _agreement(own, q) for q in QUANTITIES if own[f"{q}_error"].count()}
    figures["subsets"] = _subsets(covered)
    if (both := own.dropna(subset=["variation", "true_variation"])).shape[0] > 1:
        figures["pulse_pressure_variation"] = {
            "windows": len(both),
            "mae": _rounded((both["variation"] - both["true_variation"]).abs().mean()),
            "r": _rounded(both["variation"].corr(both["true_variation"])),
        }
    return figures


def _resampled(windows: pd.DataFrame, patients: list[str], weights: Any) -> dict[str, Any]:
    """Each figure under each weighting of the patients: a mean over them, or pooled if moved."""
    results = {}
    windows = windows.assign(rmse=windows["rmse"] ** 2)  # A patient's is over all their samples.
    for name in ("rmse", "r", *(f"{q}_mae" for q in QUANTITIES), "moved_mae"):
        totals = windows.groupby("patient")[name].agg(["sum", "count"]).reindex(patients).fillna(0)
        total, count = totals["sum"].to_numpy(), totals["count"].to_numpy()
        if not count.any():
            continue
        if name != "moved_mae":
            total, count = total / np.maximum(count, 1), count > 0
        if name == "rmse":
            total = np.sqrt(total)
        with np.errstate(invalid="ignore"):
            results[name] = weights @ total / (weights @ count)
    return results


def _with_interval(values: Any) -> Figures:
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, (0.025, 0.975)) if len(finite) else (math.nan, math.nan)
    return {"value": _rounded(values[0]), "low": _rounded(low), "high": _rounded(high)}


def _agreement(own: pd.DataFrame, quantity: str) -> Figures:
    errors = own[f"{quantity}_error"].dropna()
    within = [(errors.abs() <= limit).mean() for limit in (5, 10, 15)]
    grades = (grade for grade, least in _BHS_GRADES.items() if np.all(np.array(within) >= least))
    figures = {
        "bias": _rounded(errors.mean()),
        "sd": _rounded(errors.std()),
        "within_aami_limits": bool(
            abs(errors.mean()) <= _AAMI_BIAS_MMHG and errors.std() <= _AAMI_SD_MMHG
        ),
        "bhs_grade": next(grades, "D"),
    }
    bounded = own.dropna(subset=[f"{quantity}_low", f"true_{quantity}"])
    if len(bounded):
        low, high = bounded[f"{quantity}_low"], bounded[f"{quantity}_high"]
        is_inside = bounded[f"true_{quantity}"].between(low, high)
        figures["inside_interval"] = _rounded(is_inside.mean())
        figures["half_width"] = _rounded(((high - low) / 2).mean())
    return figures


def _subsets(covered: pd.DataFrame) -> dict[str, Figures]:
    """Pooled systolic error of the model and of hold, by the cuff's age and by the pressure."""
    masks = {}
    for low_s, high_s in pairwise(AGE_EDGES_S):
        span = f"{low_s}-{high_s} s" if high_s < math.inf else f"over {low_s} s"
        masks[f"reading {span} old"] = covered["age_s"].between(low_s, high_s, inclusive="left")
    if (covered["site"] == "ABP").all():
        masks[f"mean under {LOW_MEAN_MMHG:g}"] = covered["true_mean"] < LOW_MEAN_MMHG
        masks[f"systolic over {HIGH_SYSTOLIC_MMHG:g}"] = (
            covered["true_systolic"] > HIGH_SYSTOLIC_MMHG
        )
    subsets = {}
    for label, mask in masks.items():
        errors = covered[mask].groupby("method")[["systolic_mae", "mean_mae"]].mean()
        if MODEL in errors.index:
            subsets[label] = {
                "windows": int((covered[mask]["method"] == MODEL).sum()),
                **{
                    method: {name: _rounded(value) for name, value in errors.loc[method].items()}
                    for method in (MODEL, baselines.HOLD)
                    if method in errors.index
                },
            }
    return subsets


def _rounded(value: float) -> float | None:
    return round(float(value), 4) if math.isfinite(value) else None
