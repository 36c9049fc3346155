"""Settings of the training loop, and of the hardware that it runs on."""

import re
from typing import Annotated, Literal

from pydantic import Field, field_validator

from datasets_catalog.base.settings_group import SettingsGroup

Precision = Literal["auto", "float32", "bfloat16"]
_CardCount = Annotated[int, Field(ge=1, le=64)]
_Cards = Annotated[tuple[Annotated[int, Field(ge=0, lt=64)], ...], Field(min_length=1)]


class TrainingSettings(SettingsGroup):
    """The settings that the detector's and the separator's training both offer."""

    epochs: int = Field(40, ge=1)
    """Passes over all the extracts of the training songs."""
    steps: int = Field(0, ge=0)
    """Batches to train on, whatever the amount of data; 0 leaves it to `epochs`."""
    extract_s: float = Field(5.0, ge=0.25, le=120)
    """The length of a training example, in seconds."""
    length_exponent: float = Field(1.0, ge=0, le=1)
    """A song's share of the examples grows as its length to this power; 0 weighs songs alike."""
    batch_size: int = Field(64, ge=1)
    """Examples per optimiser step, over all devices together."""
    learning_rate: float = Field(5e-4, gt=0)
    """Adam's learning rate."""
    muon_factor: float = Field(0.0, ge=0)
    """Train the hidden layers by Muon, at this multiple of the rate; 0 leaves them to Adam."""
    schedule: Literal["step", "cosine"] = "step"
    """Hold the rate, but for `decay_every_epochs`; or warm up and follow a cosine down to zero."""
    clip_norm: float = Field(0.0, ge=0)
    """The largest norm of a gradient; 0 is no clipping."""
    average_decay: float = Field(0.0, ge=0, lt=1)
    """Validate and keep a moving average of the weights, with this decay per step; 0 is off."""
    validations: int = Field(0, ge=0)
    """How many times to validate, evenly spaced; 0 is after each epoch."""
    seed: int = Field(0, ge=0, lt=2**32)
    """Decides the initial weights and every random draw."""


class LoopSettings(TrainingSettings):
    """All that the training loop reads. The detector leaves these further ones at their default."""

    stride_s: float = Field(0.5, ge=0.01)
    """Seconds between the starts of neighbouring extracts."""
    micro_batch_size: int = Field(0, ge=0)
    """Examples on one device at once, gradients being accumulated; 0 finds how many fit."""
    decay_every_epochs: int = Field(0, ge=0)
    """Under the `step` schedule, divide the rate by 5 after so many epochs; 0 never does."""
    keep: Literal["best", "last"] = "last"
    """Keep the model with the best validation score, or the last one."""


def checkpoint_bytes(settings: TrainingSettings, n_parameters: int, n_optimizers: int = 1) -> int:
    """Estimate a checkpoint's size: the weights, the kept ones, their average and Adam's state."""
    return 4 * n_parameters * (2 + bool(settings.average_decay) + 2 * n_optimizers)


class ComputeSettings(SettingsGroup):
    """The hardware that work runs on. Changing these settings makes no stage stale."""

    device: str = Field("auto", pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$")
    """`auto`, `cpu`, `cuda` or `cuda:N`; `auto` takes a GPU if there is one."""
    devices: Literal["auto"] | _CardCount | _Cards = "auto"
    """How many GPUs, or which, as `0,2`. `auto` trains on one, and extracts and labels on all."""
    precision: Precision = "auto"
    """Of forward passes. `auto` is 16 bits on a GPU, and for Whisper on a CPU that has them."""
    compile: bool = False
    """Train through `torch.compile`."""
    checkpoint_every_s: float = Field(600.0, ge=0)
    """Seconds between checkpoints."""
    workers: int = Field(0, ge=0, le=1024)
    """Extraction processes on this machine; 0 is one per core, or as many as the GPUs hold."""
    cluster: str = Field("", pattern=r"^((tcp|tls)://\S+:\d+)?$")
    """A Dask scheduler to extract on, as `tcp://HOST:PORT`; empty for this machine."""

    @field_validator("devices", mode="before")
    @classmethod
    def _parse_devices(cls, value: object) -> object:
        """Read `2` as a count of GPUs, and `0,2` or `1,` as a list of them."""
        if isinstance(value, str) and value != "auto":
            if not re.fullmatch(r"\s*\d+\s*(,\s*\d+\s*)*,?\s*", value):
                raise ValueError("give auto, a number of GPUs, or a list of them such as 0,2")
            numbers = tuple(map(int, re.findall(r"\d+", value)))
            value = numbers if "," in value else numbers[0]
        if isinstance(value, list | tuple):
            if any(value.count(card) > 1 for card in value):
                raise ValueError("a GPU is named twice")
            return tuple(value)
        return value

    @property
    def cards(self) -> tuple[int, ...]:
        """The GPUs that `devices` chooses; none for `auto`. A count begins at `device`."""
        if isinstance(self.devices, int):
            first = int(self.device.partition(":")[2] or 0)
            return tuple(range(first, first + self.devices))
        return () if self.devices == "auto" else self.devices

    @property
    def n_ranks(self) -> int:
        """The number of training processes on this machine."""
        return max(1, len(self.cards))
