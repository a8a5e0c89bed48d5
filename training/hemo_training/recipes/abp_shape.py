"""The shape half of `abp`: a wave that runs from 0 at diastolic to 1 at systolic."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hemo_signals import trend
from hemo_training.recipes.abp_evidence import columns
from hemo_training.reference import READING_EVERY_S
from hemo_training.sampler import Batch, Sampler
from hemo_training.torch_loop import Stage, Tensors, masked_mean

_OUTER, _INNER = 32, 64
_DILATIONS = (1, 2, 4, 8, 16, 1)
# Nulls the ripple that a stride of four leaves, which would show as jagged peaks.
_RIPPLE_FILTER = (0.125, 0.25, 0.25, 0.25, 0.125)
_PLETH = ("log_period", "fullness", "log_steepness")
# Of the context: the cuff's two values, its fullness, the pleth's features, and their changes.
_CENTRES = (125, 62, 0.37, -0.37, 0.4, 2.4, 0, 0, 0)
_SCALES = (25, 15, 0.05, 0.2, 0.07, 0.2, 0.1, 0.1, 0.1)


def _layer(convolution: nn.Conv2d | nn.ConvTranspose2d) -> nn.Sequential:
    return nn.Sequential(convolution, nn.BatchNorm2d(convolution.out_channels), nn.ReLU())


def _same(width: int, kernel: int, dilation: int = 1) -> nn.Sequential:
    padding = (0, dilation * (kernel // 2))
    return _layer(nn.Conv2d(width, width, (1, kernel), 1, padding, (1, dilation), bias=False))


class Shape(nn.Module):
    """A U-Net that works at a quarter and an eighth of the sample rate, to stay cheap."""

    def __init__(self) -> None:
        super().__init__()
        self.entry = _layer(nn.Conv2d(2, _OUTER, (1, 12), (1, 4), (0, 4), bias=False))
        self.encoder = _same(_OUTER, 5)
        self.down = _layer(nn.Conv2d(_OUTER, _INNER, (1, 4), (1, 2), (0, 1), bias=False))
        self.context = nn.Sequential(
            nn.Linear(len(_SCALES) + _INNER, _INNER), nn.ReLU(), nn.Linear(_INNER, 2 * _INNER)
        )
        self.middle = nn.ModuleList(_same(_INNER, 3, dilation) for dilation in _DILATIONS)
        self.up = _layer(nn.ConvTranspose2d(_INNER, _OUTER, (1, 4), (1, 2), (0, 1), bias=False))
        self.decoder = nn.ModuleList(_same(_OUTER, 5) for _ in range(2))
        self.exit = nn.ConvTranspose2d(_OUTER, 1, (1, 12), (1, 4), (0, 2))

    def forward(self, signals: Tensor, both: Tensor) -> Tensor:
        """`both` starts with two rows of a trend table: the present's and the last reading's."""
        x = signals[:, :, None]
        x = x / torch.sqrt(1 + x * x / 16)  # Tames R peaks and artefacts.
        x = self.entry(x.contiguous(memory_format=torch.channels_last) if self.training else x)
        skip = x + self.encoder(x)
        x = self.down(skip)
        for index, block in enumerate(self.middle):
            if index == 2:
                summary = torch.cat((x.mean(dim=(2, 3)), _context(both)), dim=1)
                summary = functional.dropout(summary, 0.1, self.training)
                gain, shift = self.context(summary)[:, :, None, None].chunk(2, dim=1)
                x = x * (1 + torch.tanh(gain)) + shift
            x = x + functional.dropout2d(block(x), 0.1, self.training)
        x = self.up(x) + skip
        for block in self.decoder:
            x = x + block(x)
        wave = functional.conv2d(self.exit(x), torch.tensor([[[_RIPPLE_FILTER]]]))
        return 0.35 + 0.1 * wave[:, :, 0]


def _context(both: Tensor) -> Tensor:
    """How full the arterial wave was at the reading, and how the pleth has changed since."""
    cuff = columns(both, "then systolic", "then diastolic")
    above = columns(both, "then mean", "then systolic") - cuff[:, 1:]
    pleth = columns(both, *_PLETH)
    changes = pleth - columns(both, *(f"then {name}" for name in _PLETH))
    values = torch.cat((cuff, above[:, :1] / above[:, 1:].clamp(min=5), pleth, changes), dim=1)
    return ((values - torch.tensor(_CENTRES)) / torch.tensor(_SCALES)).clamp(-3, 3)


def _batch(sampler: Sampler, random: np.random.Generator, size: int) -> Batch:
    rows = sampler.draw(random, size)
    then = sampler.earlier(rows, random.random(size) * sampler.age_s(rows).clip(0, READING_EVERY_S))
    batch = sampler.take(rows)
    cuffs = sampler.arrays["pressures"][then, 0]
    batch["trend"] = np.pad(batch["trend"], ((0, 0), (0, 4)))
    batch["then"] = np.hstack((sampler.arrays["trend"][then], np.nan_to_num(cuffs, nan=100)))
    batch["waves"][np.isnan(cuffs[:, 0])] = np.nan
    return batch


def _augment(batch: Batch, random: np.random.Generator) -> Batch:
    size = len(batch["signals"])
    batch["signals"][:, 0] *= random.choice((1, -1, 0), (size, 1), p=(0.6, 0.15, 0.25))
    batch["signals"] *= random.uniform(0.85, 1.15, (size, 2, 1))
    # A real cuff is off in ways that one simulated from the line is not.
    is_real = random.random((size, 1)) < 0.25
    batch["then"][:, trend.SIZE :] += random.normal(0, (10, 7, 3), (size, 3)) * is_real
    batch["then"][:, trend.SIZE : trend.SIZE + 2] += random.normal(0, (3, 2), (size, 2))
    return batch


def _loss(model: nn.Module, batch: Tensors) -> Tensor:
    """The wave's error, and that of its upper and lower envelopes, which a blurred wave fails."""
    systolic, diastolic = batch["pressures"][:, :, :1], batch["pressures"][:, :, 1:2]
    truth = (batch["waves"] - diastolic) / (systolic - diastolic).clamp(min=10)
    known, truth = ~truth.isnan(), truth.nan_to_num()
    wave = model(batch["signals"], torch.cat((batch["trend"], batch["then"]), dim=1))
    loss = masked_mean(functional.huber_loss(wave, truth, "none", 0.15), known)
    is_whole = functional.max_pool1d((~known).float(), 125, 25) == 0
    for sign in (1, -1):
        ours, theirs = (functional.max_pool1d(sign * x, 125, 25) for x in (wave, truth))
        loss = loss + masked_mean(functional.huber_loss(ours, theirs, "none", 0.03), is_whole)
    return 100 * loss


STAGE = Stage(
    name="shape", loss=_loss, batch=_batch, augment=_augment, learning_rate=3e-3, weight_decay=0.1
)
