"""What a trainer hands to the loop: its batches, its loss and its validation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from torch import Tensor, nn

from datasets_catalog.base.units import Audio

MAIN = "main"


@dataclass(frozen=True)
class Update:
    """One optimiser step, with this rank's share of its examples."""

    name: str
    """The name of its loss curve."""
    batch: Mapping[str, Tensor]
    """Each field has the examples along its first axis."""
    optimizer: str = MAIN
    rate_factor: float = 1.0
    """Its learning rate, as a share of the scheduled one."""
    frequency: float = 1.0
    """The share of the steps to which this kind adds an update."""

    def __len__(self) -> int:
        return len(next(iter(self.batch.values())))

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Update":
        """Give a copy with `change` applied to each field of the batch."""
        return replace(self, batch={name: change(x) for name, x in self.batch.items()})

    def part(self, start: int, size: int) -> "Update":
        """Give a copy with only `size` examples, from number `start` on."""
        return self.mapped(lambda x: x[start : start + size])


@dataclass(frozen=True)
class Validation:
    """The figures of one validation song."""

    figures: Mapping[str, float]
    """By name. NaN is passed over. "score" decides which model is best: higher is better."""
    audio: Mapping[str, Audio] = field(default_factory=dict)
    """Clips to listen to in TensorBoard."""


class Objective(Protocol):
    """A training task: the batches that a model learns from, its loss and its validation."""

    n_crops: int
    """Examples in one epoch."""
    n_validation_songs: int
    optimizers: Sequence[str] = (MAIN,)
    """A name for each Adam."""
    probe_every: int = 0
    """Steps between two calls of `probe`; 0 for none."""
    probed: Mapping[str, float] = {}
    """What `probe` last gave. The loop sets it, and keeps it in checkpoints."""

    def updates(self, step: int, share: range) -> Sequence[Update]:
        """Load the updates of `step`, with the examples numbered `share` of each global batch.

        They depend on the seed, the arguments and `probed` alone. So the step number is all the
        data position and random state there is, and ranks agree on every draw without talking.
        """

    def probe(self, model: nn.Module, micro_batch_size: int) -> dict[str, float]:
        """Measure whatever of `model` the coming steps' updates depend on, alike on all ranks."""
        return {}

    def each_update(self, step: int, share: range) -> Sequence[Update]:
        """Load one update of each kind that any step can have, to measure memory and time on."""
        return self.updates(step, share)

    def loss(self, model: nn.Module, update: Update) -> Tensor:
        """Run `model` on the update's batch, and give each example's loss or their mean."""

    def validate(self, model: nn.Module, song: int) -> Validation:
        """Score `model` on the validation song of this number."""
