"""The networks of the `demucs` and `pymss-core` packages, behind tacet's interface.

Their options may come from a stranger's checkpoint, so they are checked before anything is built.
Each package is imported only when one of its networks is needed.
"""

import inspect
import pkgutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from datasets_catalog.base.errors import UsageError, did_you_mean
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, to_samples
from separator.models.layers import recomputed
from separator.models.settings import Mdx23cSettings, SCNetSettings, WrappedSettings

_CLASSES = {
    "demucs_v3": "demucs.demucs:Demucs",
    "hybrid_demucs": "demucs.hdemucs:HDemucs",
    "htdemucs": "demucs.htdemucs:HTDemucs",
    "scnet": "pymss_core.modules.scnet:SCNet",
    "bs_roformer": "pymss_core.modules.bs_roformer:BSRoformer",
    "mel_roformer": "pymss_core.modules.bs_roformer:MelBandRoformer",
    "mdx23c": "pymss_core.modules.mdx23c_tfc_tdf_v3:TFC_TDF_net",
}
_RANGES = {
    ("depth", "layers", "num_dplayer", "num_scales", "num_blocks"): range(65),
    ("num_bands",): range(2, 1025),
    ("fft", "hop_"): range(1, 65_537),
}
"""Allowed values, by parts of an option's name. Even layers with no storage take time to build."""
_IMPORT_XFORMERS = ("t_sparse_self_attn", "t_sparse_cross_attn", "t_auto_sparsity")
_RECOMPUTED_FROM_DIM = 128
_PAPER_BAND_BINS = (2,) * 24 + (4,) * 12 + (12,) * 8 + (24,) * 8 + (48,) * 8 + (128, 129)


def package_class(name: str) -> Any:
    """Import the other package's class for the architecture `name`, such as "htdemucs"."""
    return pkgutil.resolve_name(_CLASSES[name])


def _check_options(name: str, options: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
    """Refuse an option that tacet sets itself, that imports more code, or that is out of range."""
    for key, value in options.items():
        if key in fixed or (key in _IMPORT_XFORMERS and value):
            raise UsageError(f"{name}.options cannot set {key!r}: that is not supported.")
        numbers = [n for n in (value if isinstance(value, list) else [value]) if type(n) is int]
        for words, allowed in _RANGES.items():
            if any(word in key for word in words) and any(n not in allowed for n in numbers):
                raise UsageError(
                    f"The option {key} of {name} is at least {allowed[0]} and at most "
                    f"{allowed[-1]}, not {value}."
                )


def _as_float32(layer: nn.Module, inputs: object, output: Tensor) -> Tensor:
    """Widen a layer's 16-bit output to float32, as a forward hook."""
    return output.to(torch.promote_types(output.dtype, torch.float32))


class _Wrapped(nn.Module):
    """Builds a package's network as `model`, from the paper's arguments and the user's options."""

    name: str
    n_fft: int

    def __init__(
        self,
        settings: WrappedSettings,
        fixed: Mapping[str, Any],
        defaults: Mapping[str, Any],
        build: Callable[..., nn.Module] | None = None,
    ) -> None:
        super().__init__()
        _check_options(self.name, settings.options, fixed)
        self.max_segment_s = settings.segment_s
        self.arguments = {**fixed, **defaults, **settings.options}
        """The keyword arguments of the package's class."""
        cls = package_class(self.name)
        try:
            self.model: Any = (build or cls)(**self.arguments)
            if any(parameter.numel() == 0 for parameter in self.model.parameters()):
                raise ValueError("a layer would have no channels")
        except Exception as error:  # The packages raise assertions and plain `Exception` too.
            known = inspect.signature(cls).parameters
            hints = "".join(did_you_mean(k, known) for k in settings.options if k not in known)
            raise UsageError(
                f"Its package cannot build {self.name} with the options {settings.options}: "
                f"{error!r}. Change {self.name}.options.{hints}"
            ) from error

    def valid_length(self, n_samples: int) -> int:
        """Give the length to pad an input to: at least one window of the spectrogram."""
        return max(n_samples, self.n_fft)

    def forward(self, mixture: Tensor) -> Tensor:
        """Separate (batch, channels, samples) into (batch, sources, channels, samples)."""
        estimates = self.model(mixture)
        return estimates if estimates.ndim == 4 else estimates[:, None]


class DemucsV3(_Wrapped):
    """The `demucs` package's waveform model. Its hybrid models take the same arguments."""

    name = "demucs_v3"

    def __init__(self, settings: WrappedSettings, sources: Sequence[str], **more: Any) -> None:
        audio = {"audio_channels": CHANNELS, "samplerate": SAMPLE_RATE}
        fixed = {"sources": list(sources), "segment": settings.segment_s, **audio, **more}
        super().__init__(settings, fixed, {})

    def valid_length(self, n_samples: int) -> int:
        """Give the length to pad an input to, as the package's model works it out."""
        return self.model.valid_length(n_samples)


class HybridDemucs(DemucsV3):
    """Hybrid Demucs, which has a waveform branch and a spectrogram branch."""

    name = "hybrid_demucs"

    def valid_length(self, n_samples: int) -> int:
        """Give the length to pad an input to: at least one window of the spectrogram."""
        return max(n_samples, self.model.nfft)


class HTDemucs(DemucsV3):
    """Hybrid Transformer Demucs, whose two branches meet in a transformer."""

    name = "htdemucs"

    def __init__(self, settings: WrappedSettings, sources: Sequence[str]) -> None:
        # `valid_length` does this option's padding. The package's overwrites `segment` too.
        options = dict(settings.options)
        pads = options.pop("use_train_segment", False)
        settings = settings.model_copy(update={"options": options})
        super().__init__(settings, sources, use_train_segment=False)
        self._n_padded = to_samples(settings.segment_s) if pads else 0

    def valid_length(self, n_samples: int) -> int:
        """Give the length to pad to: an FFT window, or in inference any fixed training length."""
        return max(n_samples, self.model.nfft, 0 if self.training else self._n_padded)


class SCNet(_Wrapped):
    """SCNet (Tong et al., arXiv 2401.13276): dual-path LSTMs in a U-Net that compresses treble."""

    name = "scnet"

    def __init__(self, settings: SCNetSettings, sources: Sequence[str]) -> None:
        n_fft, dims = settings.options.get("nfft", 4096), [2 * CHANNELS, *settings.channels]
        fixed = {"sources": list(sources), "audio_channels": CHANNELS, "dims": dims}
        defaults = {"num_dplayer": 6, "nfft": n_fft, "hop_size": 1024, "win_size": n_fft}
        super().__init__(settings, fixed, defaults)
        if self.arguments["num_dplayer"] % 2:
            raise UsageError("scnet.options.num_dplayer must be even: its layers work in pairs.")
        self.n_fft = self.arguments["nfft"]
        # Its output becomes a complex spectrogram, and torch has no complex bfloat16.
        self.model.decoder[-1][-1].register_forward_hook(_as_float32)

    def forward(self, mixture: Tensor) -> Tensor:
        """Separate a batch, without torch's warning of a rectangular window."""
        with warnings.catch_warnings():
            # The authors' window is rectangular, and their weights depend on it.
            warnings.filterwarnings("ignore", "A window was not provided")
            return self.model(mixture)


class BSRoFormer(_Wrapped):
    """BS-RoFormer (Lu et al., arXiv 2309.02612): transformers along time and across bands.

    The paper trains one model for each source. Here the sources share the transformers. A large
    model computes them again in the backward pass, which is slower and takes far less memory.
    """

    name = "bs_roformer"
    bands: Mapping[str, Any] = {"freqs_per_bands": _PAPER_BAND_BINS}

    def __init__(self, settings: WrappedSettings, sources: Sequence[str]) -> None:
        n_fft = settings.options.get("stft_n_fft", 2048)
        size = {"dim": 384, "depth": 6, "heads": 8, "dim_head": 48, "mask_estimator_depth": 2}
        blocks = {"time_transformer_depth": 1, "freq_transformer_depth": 1}
        dropout = {"attn_dropout": 0.1, "ff_dropout": 0.1}
        stft = {"stft_n_fft": n_fft, "stft_win_length": n_fft, "stft_hop_length": 441}
        defaults = {**size, **blocks, **dropout, **stft, **self.bands, "zero_dc": False}
        fixed = {"stereo": True, "num_stems": len(sources)}
        super().__init__(settings, fixed, defaults)
        self.n_fft = self.arguments["stft_n_fft"]
        for module in (self.model.band_split, *self.model.mask_estimators):
            module.use_grouped_forward = False  # It would keep a second copy of most weights.
        for estimator in self.model.mask_estimators:
            # Its mask is viewed as complex, which bfloat16 cannot be.
            estimator.register_forward_hook(_as_float32)
        for transformer in (one for block in self.model.layers for one in block):
            # The package would force cuDNN's attention, which warns and fails in float32.
            transformer.set_cuda_attention_backend("default")
            if self.arguments["dim"] >= _RECOMPUTED_FROM_DIM:
                transformer.forward = partial(_forward_recomputed, transformer)
            for attention, _ in transformer.layers:
                # In bfloat16 the package rounds positions past 256, and rotates with no gradient.
                attention.to_qkv.register_forward_hook(_as_float32)

    def forward(self, mixture: Tensor) -> Tensor:
        """Separate a batch, and leave none of the package's cached weights behind."""
        from pymss_core import clear_model_runtime_caches

        estimates = super().forward(mixture)
        if not self.training:
            # In eval mode the package caches weights, which training would then leave behind.
            clear_model_runtime_caches(self.model)
        return estimates


class MelRoFormer(BSRoFormer):
    """Mel-RoFormer (Wang et al., arXiv 2310.01809): BS-RoFormer with overlapping mel bands."""

    name = "mel_roformer"
    bands: Mapping[str, Any] = {"num_bands": 60, "match_input_audio_length": True}


def _forward_recomputed(module: nn.Module, x: Tensor) -> Tensor:
    """Call a module's own `forward`, to be run again in the backward pass to save memory."""
    return recomputed(partial(type(module).forward, module), x)


class Mdx23c(_Wrapped):
    """MDX23C: a U-Net over the complex spectrogram, with dense layers along frequency."""

    name = "mdx23c"

    def __init__(self, settings: Mdx23cSettings, sources: Sequence[str]) -> None:
        from pymss_core import AttrDict

        def build(**options: Any) -> nn.Module:
            audio = {**settings.model_dump(), "num_channels": CHANNELS}
            training = {"instruments": list(sources), "target_instrument": None}
            return package_class(self.name)(AttrDict(audio=audio, model=options, training=training))

        super().__init__(settings, {}, {}, build)
        # The window is no buffer, so it would stay without storage when weights are loaded.
        self.model.stft.window = torch.hann_window(settings.n_fft, device="cpu")
        self.model.final_conv.register_forward_hook(_as_float32)
        self.n_fft, self.hop = settings.n_fft, settings.hop_length

    def valid_length(self, n_samples: int) -> int:
        """Give the next length whose number of frames every level can divide."""
        multiple = self.arguments["scale"][0] ** self.arguments["num_scales"]
        n_frames = -(-max(n_samples, self.n_fft) // self.hop) + 1
        return (n_frames + -n_frames % multiple - 1) * self.hop
