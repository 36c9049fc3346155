"""A trained detector: its file, and its probabilities over tracks of any length."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from scipy.special import expit
from torch import Tensor, nn

from datasets_catalog.audio.volume import HOP_S, HOP_SAMPLES, Series
from datasets_catalog.base.units import Audio, Seconds
from silence_detector.features.whisper import BLOCK_SAMPLES, WhisperEncoder
from silence_detector.networks.compact import CompactNetwork
from silence_detector.networks.masking import MaskingNetwork
from silence_detector.networks.paper import PaperNetwork
from silence_detector.networks.pretrained import PretrainedNetwork
from silence_detector.settings import NetworkSettings
from tacet_training.model_files import load_weights, save_weights
from tacet_training.settings import Precision

_KIND = "detector"
_CHUNK_S: Seconds = 48.0
_GPU_CHUNKS = 16
_CPU_BLOCKS, _GPU_BLOCKS = 8, 128
_NETWORKS = {"paper": PaperNetwork, "compact": CompactNetwork, "masking": MaskingNetwork}


class Signal(Protocol):
    """Mono audio at 16 kHz, in memory or on disk."""

    def __len__(self) -> int: ...
    def __getitem__(self, span: slice, /) -> Audio: ...


class Detector(nn.Module):
    """Estimates P_i, the probability that source i is silent, for each window of a mixture."""

    def __init__(self, settings: NetworkSettings, sources: Sequence[str]) -> None:
        super().__init__()
        self.settings = NetworkSettings(
            **{name: getattr(settings, name) for name in NetworkSettings.model_fields}
        )
        self.sources = tuple(sources)
        self.network: Any = _NETWORKS[settings.network](len(sources), settings.width)
        self.pretrained: PretrainedNetwork | None = None
        """A second network, which must agree to each silence. It is trained apart."""

    @classmethod
    def load(cls, path: Path | str, precision: Precision = "auto") -> "Detector":
        """Open `model.safetensors`, or its folder. `precision` is that of a pretrained encoder."""
        weights, description = load_weights(Path(path), _KIND)
        detector = cls(NetworkSettings(**description["settings"]), description["sources"])
        if (bias := weights.get("pretrained.encoder.conv1.bias")) is not None:
            detector.add_head(WhisperEncoder(len(bias), precision))
        detector.load_state_dict(weights)
        return detector.eval()

    def add_head(self, encoder: WhisperEncoder) -> nn.Module:
        """Set `pretrained` to an untrained head on `encoder`, and give that head."""
        self.pretrained = PretrainedNetwork(len(self.sources), encoder).train(self.training)
        return self.pretrained.head

    def fused(self) -> "Detector":
        """Fold each batch norm into the convolution before it. It cannot be trained afterwards."""
        for layers in [m for m in self.eval().modules() if isinstance(m, nn.Sequential)]:
            for index, (first, second) in enumerate(itertools.pairwise(list(layers))):
                if isinstance(first, nn.Conv2d) and isinstance(second, nn.BatchNorm2d):
                    layers[index] = nn.utils.fuse_conv_bn_eval(first, second)
                    layers[index + 1] = nn.Identity()
        return self

    def save(self, path: str | Path, provenance: Mapping[str, Any]) -> None:
        """Write the model file. `provenance` says, in JSON's terms, how it was trained."""
        description = {"settings": self.settings.model_dump(), "sources": self.sources}
        save_weights(
            Path(path), _KIND, self.state_dict(), {**description, "provenance": provenance}
        )

    def forward(self, mixture: Tensor, *truth: Tensor) -> Any:
        """Map (batch, samples) at 16 kHz to (batch, sources, samples / 1024) silence logits.

        Given the true sources too, a `masking` network gives the loss of its masks beside them.
        """
        return self.network(mixture, *truth)

    @torch.no_grad()
    def probabilities(
        self,
        tracks: Sequence[Signal],
        chunk_s: Seconds = _CHUNK_S,
        on_chunk: Callable[[], None] = lambda: None,
    ) -> list[Series]:
        """Give P_i as (sources, windows) for each track of 16 kHz mono audio."""
        logits = [self._logits(track, round(chunk_s / HOP_S), on_chunk) for track in tracks]
        if network := self.pretrained:
            # Each network is sure and wrong on some songs, but seldom on the same ones.
            logits = [
                np.minimum(own, _block_logits(network, track, own.shape, on_chunk))
                for track, own in zip(tracks, logits, strict=True)
            ]
        width = 2 * round(self.settings.smoothing_s / HOP_S / 2) + 1
        return [expit(uniform_filter1d(x, width, mode="nearest")) for x in logits]

    def _logits(self, track: Signal, core: int, on_chunk: Callable[[], None]) -> Series:
        """Run the network over a track in chunks of `core` hops, with a margin on each side."""
        device, margin = next(self.parameters()).device, round(self.network.context_s / HOP_S)
        length = -(-len(track) // HOP_SAMPLES)
        logits = np.empty((len(self.sources), length), np.float32)
        size = min(length, core + 2 * margin)
        starts = iter(range(0, length, core if length > size else max(1, length)))
        while batch := list(itertools.islice(starts, 1 if device.type == "cpu" else _GPU_CHUNKS)):
            # The last chunk is moved back to full size, so that it can share a batch.
            firsts = [min(max(0, start - margin), length - size) for start in batch]
            audio = np.stack([_hops(track, first, size) for first in firsts])
            outputs = self(torch.from_numpy(audio).to(device)).cpu().numpy()
            for start, first, output in zip(batch, firsts, outputs, strict=True):
                logits[:, start : first + size] = output[:, start - first :]
            on_chunk()
        return logits


def _block_logits(
    network: PretrainedNetwork, track: Signal, shape: tuple[int, ...], on_batch: Callable[[], None]
) -> Series:
    """Run the pretrained network over a track in batches of blocks, to fill (sources, hops)."""
    device, block = next(network.parameters()).device, BLOCK_SAMPLES // HOP_SAMPLES
    logits = np.empty(shape, np.float32)
    size = block * (_CPU_BLOCKS if device.type == "cpu" else _GPU_BLOCKS)
    for first in range(0, shape[1], size):
        count = min(size, shape[1] - first)
        blocks = _hops(track, first, count + -count % block).reshape(-1, BLOCK_SAMPLES)
        outputs = network(torch.from_numpy(blocks).to(device)).cpu().numpy()
        logits[:, first : first + count] = np.hstack(outputs)[:, :count]
        on_batch()
    return logits


def _hops(track: Signal, first: int, count: int) -> Audio:
    """Read `count` hops of a track from hop `first` on, with zeros past its end."""
    audio = track[first * HOP_SAMPLES : (first + count) * HOP_SAMPLES]
    return np.pad(audio, (0, count * HOP_SAMPLES - len(audio)))
