"""The training loop of every PyTorch recipe: seeded, checkpointed, and chosen on `val`."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from hemo_training.errors import TrainingError
from hemo_training.recipe import Job
from hemo_training.sampler import Batch, Sampler

Tensors = dict[str, Tensor]

_CHECKS = 20
_VAL_BATCHES = 48
_FINE_TUNING_RATE_SHARE = 0.2
_AVERAGED_STEPS = 200


def plain_batch(sampler: Sampler, random: np.random.Generator, size: int) -> Batch:
    return sampler.take(sampler.draw(random, size))


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One network's training. A model of two networks has two stages."""

    loss: Callable[[nn.Module, Tensors], Tensor]
    batch: Callable[[Sampler, np.random.Generator, int], Batch] = plain_batch
    name: str = "network"
    batch_size: int = 32
    learning_rate: float = 2e-3
    weight_decay: float = 0.01
    steps_share: float = 1.0


def build(network: Callable[[], nn.Module], job: Job) -> nn.Module:
    """Make the network from the seed, or from the version that is being fine-tuned."""
    torch.set_num_threads(1)
    torch.manual_seed(job.seed)
    model = network()
    if job.start_from is not None:
        try:
            model.load_state_dict(load_file(job.start_from))
        except RuntimeError:
            raise TrainingError(
                "The weights given with --from are of another network. Choose the --variant that "
                "its model card names."
            ) from None
    return model


def fit(model: nn.Module, stage: Stage, job: Job) -> None:
    """Train `model` in place, and leave it with the averaged weights that did best on `val`."""
    steps = max(1, round(job.steps * stage.steps_share))
    peak_rate = stage.learning_rate * (_FINE_TUNING_RATE_SHARE if job.start_from else 1)
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=stage.weight_decay, fused=True)
    average = deepcopy(model).eval()
    checkpoint = job.folder / f"{stage.name}.pt"
    parts = {"model": model, "average": average, "optimiser": optimiser}
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        for name, part in parts.items():
            part.load_state_dict(saved[name])  # type: ignore[attr-defined]
        done, best_loss, best = saved["done"], saved["best_loss"], saved["best"]
        job.log(f"Resuming the {stage.name} at step {done}")
    else:
        # A version that is being fine-tuned stays as it is unless training does better.
        best_loss = _validate(average, stage, job) if job.start_from else math.inf
        done, best = 0, deepcopy(model.state_dict())

    model.train()
    for step in range(done, steps):
        job.progress(f"Training the {stage.name}", step, steps)
        # Seeded by the step, so that a resumed run equals an undisturbed one.
        torch.default_generator.manual_seed(job.seed * 1_000_003 + step)
        batch = stage.batch(job.train, np.random.default_rng((job.seed, step)), stage.batch_size)
        warm_up, decay = (step + 1) / (0.03 * steps + 1), math.cos(math.pi / 2 * step / steps) ** 2
        optimiser.param_groups[0]["lr"] = peak_rate * min(warm_up, decay)
        optimiser.zero_grad()
        stage.loss(model, _tensors(batch)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
        optimiser.step()
        _blend(average, model, max(1 / _AVERAGED_STEPS, 10 / (step + 10)))
        if (step + 1) % math.ceil(steps / _CHECKS) == 0 or step + 1 == steps:
            loss = _validate(average, stage, job)
            job.log(f"{stage.name} step {step + 1}/{steps}: val loss {loss:.4f}")
            if loss < best_loss:
                best_loss, best = loss, deepcopy(average.state_dict())
            state = {name: part.state_dict() for name, part in parts.items()}  # type: ignore[attr-defined]
            partial = checkpoint.with_suffix(".partial")
            torch.save({**state, "done": step + 1, "best_loss": best_loss, "best": best}, partial)
            partial.replace(checkpoint)
    if not math.isfinite(best_loss):
        raise TrainingError("The loss on val was never finite. Check the recordings' units.")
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
def _validate(model: nn.Module, stage: Stage, job: Job) -> float:
    random = np.random.default_rng(0)  # The same examples at every check.
    count = min(_VAL_BATCHES, job.steps)
    batches = (stage.batch(job.val, random, stage.batch_size) for _ in range(count))
    return float(np.mean([stage.loss(model, _tensors(batch)).item() for batch in batches]))
