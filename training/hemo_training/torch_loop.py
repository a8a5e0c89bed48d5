"""The training loop of every PyTorch recipe: seeded, checkpointed, and chosen on `val`."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from hemo_training.recipe import Job
from hemo_training.sampler import Batch
from hemo_training.schedule import Schedule, check_learnt, other_network

Tensors = dict[str, Tensor]


@dataclass(frozen=True, kw_only=True)
class Stage(Schedule):
    """One network's training. A model of two networks has two stages."""

    loss: Callable[[nn.Module, Tensors], Tensor]


def build(network: Callable[[], nn.Module], job: Job) -> nn.Module:
    """Make the network from the seed, or from the version that is being fine-tuned."""
    torch.set_num_threads(1)
    torch.manual_seed(job.seed)
    model = network()
    if job.start_from is not None:
        try:
            model.load_state_dict(load_file(job.start_from))
        except (RuntimeError, SafetensorError):
            raise other_network() from None
    return model


def fit(model: nn.Module, stage: Stage, job: Job) -> None:
    """Train `model` in place, and leave it with the averaged weights that did best on `val`."""
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=stage.weight_decay, fused=True)
    average = deepcopy(model).eval()
    checkpoint = job.folder / f"{stage.name}.pt"
    parts = {"model": model, "average": average, "optimiser": optimiser}
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        for name, part in parts.items():
            part.load_state_dict(saved[name])  # type: ignore[attr-defined]
        done, best_loss, best = saved["done"], saved["best_loss"], saved["best"]
    else:
        # A version that is being fine-tuned stays as it is unless training does better.
        best_loss = _validate(average, stage, job, 0) if job.start_from else math.inf
        done, best = 0, deepcopy(model.state_dict())

    model.train()
    for lesson in stage.lessons(job, done):
        step = lesson.step
        torch.default_generator.manual_seed(job.seed * 1_000_003 + step)
        optimiser.param_groups[0]["lr"] = lesson.learning_rate
        optimiser.zero_grad()
        stage.loss(model, _tensors(lesson.batch)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
        optimiser.step()
        _blend(average, model, lesson.average_share)
        if lesson.is_checked:
            loss = _validate(average, stage, job, step + 1)
            if loss < best_loss:
                best_loss, best = loss, deepcopy(average.state_dict())
            state = {name: part.state_dict() for name, part in parts.items()}  # type: ignore[attr-defined]
            partial = checkpoint.with_suffix(".partial")
            torch.save({**state, "done": step + 1, "best_loss": best_loss, "best": best}, partial)
            partial.replace(checkpoint)
    check_learnt(best_loss)
    model.load_state_dict(best)
    model.eval()


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    return (values * mask).sum() / mask.sum().clamp(min=1)


def _tensors(batch: Batch) -> Tensors:
    return {name: torch.from_numpy(array) for name, array in batch.items()}


@torch.no_grad()
def _blend(average: nn.Module, model: nn.Module, share: float) -> None:
    pairs = zip(
        (*average.parameters(), *average.buffers()),
        (*model.parameters(), *model.buffers()),
        strict=True,
    )
    for kept, latest in pairs:
        if kept.is_floating_point():
            kept.lerp_(latest, share)


@torch.no_grad()
def _validate(model: nn.Module, stage: Stage, job: Job, done: int) -> float:
    return stage.val_loss(job, done, lambda batch: stage.loss(model, _tensors(batch)).item())
