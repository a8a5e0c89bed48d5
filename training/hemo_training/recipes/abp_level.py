"""The level half of `abp`: how far the pressure has moved since a reading, from the beats' trend.

A few hundred patients are little to learn that from, and one network learns them by heart. So a
committee of small ones is trained, each on its own share of the patients. A member can only weigh
and gate the *changes* since the reading, and where the members disagree the level stays put.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hemo_signals import features, trend
from hemo_signals.analysis import STEP_S
from hemo_training.reference import READING_EVERY_S
from hemo_training.sampler import Batch, Sampler
from hemo_training.torch_loop import Stage, Tensors, masked_mean

_MEMBERS, _WIDTH = 12, 24
_PATIENTS_SHARE = 0.6
_UNIT_MMHG = 10.0
_COMMITTEE_GAIN, _DISSENT_WEIGHT = 1.2, 0.5
_SAWTOOTH_RATE = 0.00027  # Seconds a second, on the monitors that have one.
# A patient's slope is believed to be within about half of the usual one, and the difference of two
# cuff readings to be off by about 10 mmHg.
_SLOPE_SD, _CUFF_PAIR_SD_MMHG = 0.5, 10.0

# For each feature that is compared: a usual change over a few minutes.
_USUAL_CHANGE = {
    "log_period": 0.04,
    "log_height": 0.11,
    "baseline": 0.05,
    "log_steepness": 0.055,
    "fullness": 0.03,
    **dict(zip(features.NAMES[10:16], (0.007, 0.006, 0.017, 0.02, 0.028, 0.015), strict=True)),
    **dict(zip(features.NAMES[16:19], (0.016, 0.025, 0.044), strict=True)),
    **dict.fromkeys(features.NAMES[19:], 0.058),
}
# For each feature that is context: its mean and spread. The last four say how clean the beats are.
_USUAL_VALUE = {
    "arrival_s": (0.63, 0.26),
    "log_period": (-0.36, 0.21),
    "log_steepness": (2.37, 0.21),
    "fullness": (0.4, 0.07),
    "shape_at_0.2_s": (0.63, 0.23),
    "shape_at_phase_0.5": (0.29, 0.17),
    "irregularity": (0.027, 0.042),
    "height_variation": (0.075, 0.076),
    "arrival_variation_s": (0.005, 0.004),
    "unlikeness": (0.014, 0.018),
}
_COMPARED = [features.NAMES.index(name) for name in _USUAL_CHANGE]
_DESCRIBING = [features.NAMES.index(name) for name in _USUAL_VALUE]
_HEIGHT, _BASELINE = features.NAMES.index("log_height"), features.NAMES.index("baseline")
_CHANGES, _IDENTIFYING, _CONTEXT = 4 + 3 * len(_COMPARED), 8, 22


class _Members(nn.Module):
    """One linear layer for each member."""

    def __init__(self, inputs: int, outputs: int, size: float = 1.0, *, bias: bool = True) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(_MEMBERS, inputs, outputs) * size / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(_MEMBERS, 1, outputs)) if bias else None

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight if self.bias is None else x @ self.weight + self.bias


class Level(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.evidence = _Members(_CHANGES, _WIDTH, bias=False)
        self.gate = nn.Sequential(
            _Members(_CONTEXT + 8, _WIDTH), nn.GELU(), _Members(_WIDTH, _WIDTH, 0.5)
        )
        self.vote = _Members(_WIDTH, 2, 0.3, bias=False)
        self.doubt = nn.Sequential(
            nn.Linear(_CONTEXT + 12, _WIDTH), nn.GELU(), nn.Linear(_WIDTH, 1)
        )

    def forward(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """From a trend table: the change of (systolic, diastolic), and the spread of its error."""
        later, earlier = table[:, :-1], table[:, 1:]
        _, change, spread = self.compare(later.flatten(0, 1), earlier.flatten(0, 1))
        change = change.reshape(-1, trend.READINGS_COMPARED, 2)
        # From each earlier reading to the next: what was foreseen, and what the cuff then said.
        measured = (later - earlier)[:, 1:, trend.SIZE]
        foreseen = change[:, 1:, 0] * (earlier[:, 1:, -1] > later[:, 1:, -1])
        prior = (_CUFF_PAIR_SD_MMHG / _SLOPE_SD) ** 2
        slope = (prior + (foreseen * measured).sum(1)) / (prior + (foreseen**2).sum(1))
        spread = spread.reshape(-1, trend.READINGS_COMPARED)[:, :1]
        return change[:, 0] * slope.clamp(0.3, 2)[:, None], spread

    def compare(self, now: Tensor, then: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each member's vote, the committee's, and the spread."""
        changes, context = _describe(now, then)
        if self.training:  # Blur above all what could tell one patient from another.
            changes = changes + 0.1 * torch.randn_like(changes)
            blur = torch.randn_like(context[:, :_IDENTIFYING])
            context = torch.cat(
                (context[:, :_IDENTIFYING] + blur, context[:, _IDENTIFYING:]), dim=1
            )
        context = torch.cat((context, changes[:, 1:9].abs()), dim=1)
        evidence = 2 * torch.tanh(self.evidence(changes) / 2)
        votes = _UNIT_MMHG * self.vote(evidence * torch.sigmoid(self.gate(context)))
        mean = votes.mean(dim=0)
        dissent = ((votes - mean) ** 2).mean(dim=0)
        change = _COMMITTEE_GAIN * mean**3 / (mean**2 + _DISSENT_WEIGHT * dissent + 1e-6)
        sizes = torch.log1p(torch.cat((change.abs(), dissent.sqrt()), dim=1).detach())
        spread = torch.exp(torch.tanh(self.doubt(torch.cat((context, sizes), dim=1))))
        return votes, change, spread


def _describe(now: Tensor, then: Tensor) -> tuple[Tensor, Tensor]:
    """Return what has changed between two rows of a trend table, and the context to weigh it in."""
    clock, change = trend.CLOCK, now - then
    age_s, has_ecg = -change[:, -1], ~change[:, 0].isnan()
    steady_s = torch.where(has_ecg, change[:, clock["steady_arrival_s"]], 0)
    pulled_s, drift_rate = change[:, clock["pulled_back_s"]], now[:, clock["drift_rate"]]
    # Four readings of arrival time: one holds without a sawtooth, the others with one.
    drifts_s = (pulled_s, drift_rate * age_s, _SAWTOOTH_RATE * age_s, 0 * age_s)
    arrival = _squashed((steady_s[:, None] - torch.stack(drifts_s, dim=1)) / 0.02).clamp(-2.2, 2.2)
    pairs = (
        (now[:, trend.NOW], then[:, trend.NOW]),
        (now[:, trend.SLOW], now),
        (then[:, trend.SLOW], then),
    )
    changes = torch.cat((arrival * has_ecg[:, None], *(_moved(*pair) for pair in pairs)), dim=1)

    mean, spread = torch.tensor(list(_USUAL_VALUE.values())).T
    described = ((now[:, _DESCRIBING] - mean) / spread).nan_to_num().clamp(-3, 3)
    cuff = ((then[:, trend.SIZE : trend.SIZE + 2] - torch.tensor((125, 62))) / 22).clamp(-3, 3)
    columns = (
        has_ecg.float(),
        age_s.clamp(0, READING_EVERY_S).sqrt() / 9 - 1,
        *(row[:, clock["since_pull_s"]].clamp(max=150) / 60 for row in (now, then)),
        (now[:, clock["pulled_back_s"]] > 0).float(),
        (drift_rate / _SAWTOOTH_RATE).clamp(max=3),
        _squashed(pulled_s / 0.025).clamp(max=2.2),
        _squashed(now[:, clock["unrest"]]),
        *((row[:, clock["undecided_s"]] / 0.015).clamp(-2, 2) for row in (now, then)),
    )
    return changes, torch.cat((cuff, described, torch.stack(columns, dim=1)), dim=1)


def _moved(now: Tensor, then: Tensor) -> Tensor:
    """Each feature's change, in usual changes. The pleth's scale and offset drop out."""
    change = (now[:, : trend.NOW.stop] - then[:, : trend.NOW.stop])[:, _COMPARED]
    height = now[:, _HEIGHT] - then[:, _HEIGHT]
    baseline = (now[:, _BASELINE] - then[:, _BASELINE]) / then[:, _HEIGHT].clamp(-80, 80).exp()
    # A large change of size or offset is the oximeter's gain control, and says nothing.
    size = torch.stack((height, baseline.clamp(-9, 9)), dim=1)
    size = size * torch.exp(-((size / torch.tensor((0.6, 0.3))) ** 2).sum(1, keepdim=True))
    change = torch.cat((change[:, :1], size, change[:, 3:]), dim=1)
    return _squashed(change / torch.tensor(list(_USUAL_CHANGE.values()))).clamp(-4, 4)


def _squashed(x: Tensor) -> Tensor:
    """asinh, from operators that every exporter has."""
    return torch.sign(x) * torch.log(x.abs() + torch.sqrt(x * x + 1))


def _batch(sampler: Sampler, random: np.random.Generator, size: int) -> Batch:
    """Pairs of times in one record. A step's own pressure is that of the window a step later."""
    target = sampler.draw(random, size)
    longest_s = sampler.age_s(target).clip(0, 1.2 * READING_EVERY_S)
    now = sampler.earlier(target, np.full(size, STEP_S))
    then = sampler.earlier(now, 2 * STEP_S + random.random(size) * longest_s)
    arrays = sampler.arrays
    age_s = (arrays["at_s"][now] - arrays["at_s"][then] - 2 * STEP_S).clip(0)[:, None]
    cuffs = arrays["pressures"][then, 0]
    patients = sampler.patients[now, None]
    batch = {
        "now": np.hstack((arrays["trend"][now], np.zeros((size, 4)))),
        "then": np.hstack((arrays["trend"][then], np.nan_to_num(cuffs, nan=100), age_s)),
        "change": (arrays["pressures"][target, 0] - cuffs)[:, :2],
        # A fixed, scattered share of the patients for each member; all, if there are few.
        "seen_by": (
            np.sin(patients * np.arange(1, _MEMBERS + 1) * 12.9898) * 43758.5 % 1 < _PATIENTS_SHARE
        )
        | (sampler.patients.max() < _MEMBERS),
    }
    return {name: array.astype(np.float32) for name, array in batch.items()}


def _without_some_ecgs(batch: Batch, random: np.random.Generator) -> Batch:
    batch["now"][random.random(len(batch["now"])) < 0.1, 0] = np.nan
    return batch


def _loss(model: nn.Module, batch: Tensors) -> Tensor:
    assert isinstance(model, Level)
    known, truth = ~batch["change"].isnan().any(dim=1), batch["change"].nan_to_num()
    votes, change, spread = model.compare(batch["now"], batch["then"])
    if model.training:
        errors = functional.smooth_l1_loss(votes, truth.expand_as(votes), reduction="none", beta=4)
        error = masked_mean(errors.mean(dim=2), batch["seen_by"].T * known)
    else:
        error = masked_mean((change - truth).abs().mean(dim=1), known)
    # The spread is the scale of a Laplace distribution of the systolic error.
    miss = (change.detach() - truth)[:, 0].abs().clamp(max=30) / 5
    return error + 0.5 * masked_mean(miss / spread[:, 0] + spread[:, 0].log(), known)


STAGE = Stage(
    name="level",
    loss=_loss,
    batch=_batch,
    augment=_without_some_ecgs,
    batch_size=256,
    learning_rate=6e-3,
    weight_decay=0.1,
    steps_share=0.25,
)
