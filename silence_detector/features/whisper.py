"""Frozen features from the encoder of OpenAI's Whisper, which has heard a great many voices.

The encoder is built here from torch's layers, under the names of its published weights. Its usual
library would take each worker seconds to import, and accepts only inputs of 30 s.
"""

import logging
from pathlib import Path

import torch
import torch.nn.functional as F
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from datasets_catalog.audio.volume import HOP_SAMPLES
from datasets_catalog.base.errors import DataError
from datasets_catalog.base.units import ANALYSIS_RATE
from silence_detector.settings import WHISPER_BASE
from tacet_training.devices import autocast, cpu_has_bfloat16
from tacet_training.settings import Precision

log = logging.getLogger(__name__)

REPOSITORY, REVISION = "openai/whisper-base", "e37978b90ca9030d5170a5c07aadb050351a65bb"
BLOCK_SAMPLES = 80 * HOP_SAMPLES
"""The encoder hears 5.12 s at a time."""
FRAME_SAMPLES = 5 * HOP_SAMPLES
"""Its outputs are averaged over 0.32 s."""
_WEIGHTS_FILE = "model.safetensors"
_N_LAYERS = 3
_FFT_SAMPLES, _STEP_SAMPLES, _BANDS, _HEAD_WIDTH = 400, 160, 80, 64
_TOKEN_SAMPLES = 2 * _STEP_SAMPLES
_LEVEL = 0.1


class _Layer(nn.Module):
    """One transformer layer: self-attention, then a feed-forward network, each after a norm."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.self_attn_layer_norm, self.final_layer_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.self_attn = nn.ModuleDict(
            {f"{x}_proj": nn.Linear(width, width, bias=x != "k") for x in ("q", "k", "v", "out")}
        )
        self.fc1, self.fc2 = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(self, x: Tensor) -> Tensor:
        """Apply self-attention and then the feed-forward network to (batch, tokens, width)."""
        normed = self.self_attn_layer_norm(x)
        query, key, value = (
            self.self_attn[f"{name}_proj"](normed).unflatten(-1, (-1, _HEAD_WIDTH)).transpose(1, 2)
            for name in "qkv"
        )
        # For so few tokens, this outruns torch's fused attention on a CPU.
        attended = (query * _HEAD_WIDTH**-0.5 @ key.mT).softmax(dim=-1) @ value
        x = x + self.self_attn["out_proj"](attended.transpose(1, 2).flatten(2))
        return x + self.fc2(F.gelu(self.fc1(self.final_layer_norm(x))))


class WhisperEncoder(nn.Module):
    """The first three layers of Whisper's encoder. Later ones add more cost than accuracy."""

    bank: Tensor

    def __init__(self, width: int = 512, precision: Precision = "auto") -> None:
        super().__init__()
        self.n_features, self.precision = _N_LAYERS * width, precision
        self.register_buffer("bank", torch.zeros(_BANDS, _FFT_SAMPLES // 2 + 1))
        self.conv1 = nn.Conv1d(_BANDS, width, 3, padding=1)
        self.conv2 = nn.Conv1d(width, width, 3, stride=2, padding=1)
        self.embed_positions = nn.Embedding(BLOCK_SAMPLES // _TOKEN_SAMPLES, width)
        self.layers = nn.ModuleList(_Layer(width) for _ in range(_N_LAYERS))

    @classmethod
    def pretrained(cls, name: str, precision: Precision = "auto") -> "WhisperEncoder":
        """Load `whisper-base` from Hugging Face, or a Whisper model from the folder `name`."""
        from librosa.filters import mel

        path = _download() if name == WHISPER_BASE else Path(name) / _WEIGHTS_FILE
        try:
            with safe_open(path, "pt") as file:
                encoder = cls(len(file.get_tensor("model.encoder.conv1.bias")), precision)
                for key, weight in encoder.named_parameters():
                    # Of the positions' table, only the first rows are needed.
                    weight.data.copy_(file.get_tensor(f"model.encoder.{key}")[: len(weight)])
        except (OSError, SafetensorError, RuntimeError) as error:
            raise DataError(
                f"{path} is missing, or is no Whisper model of {_BANDS} mel bands: set "
                f"detector.encoder to {WHISPER_BASE}, or to a folder with its {_WEIGHTS_FILE}."
            ) from error
        encoder.bank = torch.from_numpy(mel(sr=ANALYSIS_RATE, n_fft=_FFT_SAMPLES, n_mels=_BANDS))
        return encoder

    @torch.no_grad()
    def forward(self, blocks: Tensor) -> Tensor:
        """Turn (batch, block samples) at 16 kHz into (batch, features, frames).

        The features are the normalised outputs of every layer, side by side.
        """
        bands, frames = self._log_mel(blocks), []
        is_native = self.precision == "auto" and blocks.is_cpu and cpu_has_bfloat16()
        with autocast(blocks.device, "bfloat16" if is_native else self.precision):
            x = F.gelu(self.conv2(F.gelu(self.conv1(bands))))
            x = x.mT.contiguous() + self.embed_positions.weight
            for layer in self.layers:
                x = layer(x)
                normed = F.layer_norm(x, x.shape[-1:])
                frames.append(normed.unflatten(1, (BLOCK_SAMPLES // FRAME_SAMPLES, -1)).mean(dim=2))
        return torch.cat(frames, dim=-1).mT.float()

    def _log_mel(self, blocks: Tensor) -> Tensor:
        """Compute Whisper's input, with each block at one level, so that gain changes nothing."""
        blocks = blocks * _LEVEL / (blocks.square().mean(dim=-1, keepdim=True).sqrt() + 1e-8)
        window = torch.hann_window(_FFT_SAMPLES, device=blocks.device)
        bins = torch.stft(blocks, _FFT_SAMPLES, _STEP_SAMPLES, window=window, return_complex=True)
        power = (bins.real.square() + bins.imag.square())[..., :-1]
        bands = (self.bank @ power).clamp(min=1e-10).log10()
        return (torch.maximum(bands, bands.amax(dim=(1, 2), keepdim=True) - 8) + 4) / 4


def _download() -> Path:
    """Fetch the pinned weights of Whisper-base from Hugging Face, unless they are cached."""
    from huggingface_hub import hf_hub_download

    log.info("Fetching %s (290 MB) from Hugging Face, unless it is cached.", REPOSITORY)
    try:
        return Path(hf_hub_download(REPOSITORY, _WEIGHTS_FILE, revision=REVISION))
    except Exception as error:  # Its HTTP client's errors share no base class with its own.
        raise DataError(
            f"Cannot download {REPOSITORY} from Hugging Face ({type(error).__name__}): check the "
            f"connection, or put its {_WEIGHTS_FILE} in a folder and add "
            "--set detector.encoder=FOLDER."
        ) from error
