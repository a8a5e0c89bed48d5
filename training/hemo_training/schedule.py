"""What the two frameworks' loops share: each step's batch and rate, and when to check on `val`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hemo_training.errors import TrainingError
from hemo_training.recipe import Job
from hemo_training.sampler import Batch, Sampler

_CHECKS = 20
_FEWEST_STEPS_BETWEEN_CHECKS = 100  # A check costs as much as about 15 steps.
_VAL_BATCHES = 48
_FINE_TUNING_RATE_SHARE = 0.2
_AVERAGED_STEPS = 200


def plain_batch(sampler: Sampler, random: np.random.Generator, size: int) -> Batch:
    return sampler.take(sampler.draw(random, size))


@dataclass(frozen=True)
class Lesson:
    """One step of training."""

    step: int
    batch: Batch
    learning_rate: float
    average_share: float  # How far the averaged weights move towards the latest.
    is_checked: bool


@dataclass(frozen=True, kw_only=True)
class Schedule:
    batch: Callable[[Sampler, np.random.Generator, int], Batch] = plain_batch
    # Applied to training batches alone, so that `val` stays as it was recorded.
    augment: Callable[[Batch, np.random.Generator], Batch] = lambda batch, _: batch
    name: str = "network"
    batch_size: int = 32
    learning_rate: float = 2e-3
    weight_decay: float = 0.01
    steps_share: float = 1.0

    def steps(self, job: Job) -> int:
        return max(1, round(job.steps * self.steps_share))

    def lessons(self, job: Job, done: int) -> Iterator[Lesson]:
        """Each is seeded by its step, so that a resumed run equals an undisturbed one."""
        steps = self.steps(job)
        between_checks = max(math.ceil(steps / _CHECKS), _FEWEST_STEPS_BETWEEN_CHECKS)
        peak_rate = self.learning_rate * (_FINE_TUNING_RATE_SHARE if job.start_from else 1)
        if done:
            job.log(f"Resuming the {self.name} at step {done}")
        for step in range(done, steps):
            job.progress(f"Training the {self.name}", step, steps)
            random = np.random.default_rng((job.seed, step))
            warm_up = (step + 1) / (0.03 * steps + 1)
            yield Lesson(
                step,
                self.augment(self.batch(job.train, random, self.batch_size), random),
                peak_rate * min(warm_up, math.cos(math.pi / 2 * step / steps) ** 2),
                max(1 / _AVERAGED_STEPS, 10 / (step + 10)),
                (step + 1) % between_checks == 0 or step + 1 == steps,
            )

    def val_loss(self, job: Job, done: int, loss: Callable[[Batch], float]) -> float:
        random = np.random.default_rng(0)  # The same examples at every check.
        count = min(_VAL_BATCHES, job.steps)
        batches = (self.batch(job.val, random, self.batch_size) for _ in range(count))
        mean = float(np.mean([loss(batch) for batch in batches]))
        job.log(f"{self.name} step {done}/{self.steps(job)}: val loss {mean:.4f}")
        return mean


def check_learnt(best_loss: float) -> None:
    if not math.isfinite(best_loss):
        raise TrainingError("The loss on val was never finite. Check the recordings' units.")


def other_network() -> TrainingError:
    return TrainingError(
        "The weights given with --from are of another network. Start from a version that this "
        "recipe made, and leave --variant out."
    )
