"""Read the YAML of a Music-Source-Separation-Training (MSST) checkpoint as tacet's settings."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from datasets_catalog.base.errors import DataError
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE
from datasets_catalog.labelled.sources import are_source_names, typed_source
from separator.loading.yaml_files import read_yaml
from separator.models.settings import ModelSettings

Table = dict[str, Any]

# MSST takes the type on its command line, so most files show it only by a key of `model`.
_TELLING_KEYS = {
    "time_conformer_depth": "conformer",
    "tran_depth": "scnet_tran",
    "num_bands": "mel_band_roformer",
    "freqs_per_bands": "bs_roformer",
    "time_transformer_depth": "bs_roformer",
    "num_dplayer": "scnet",
    "band_SR": "scnet",
    "num_blocks_per_scale": "mdx23c",
}
_DEMUCS_TYPES = {"htdemucs": "htdemucs", "hdemucs": "hybrid_demucs", "demucs": "demucs_v3"}
OWN_SCNET = (
    "SCNet's own repository (starrytong/SCNet), which tacet does not load: that code standardises "
    "the spectrogram and Music-Source-Separation-Training's does not, so the same weights would "
    "give wrong stems. Wrap the authors' class in one of your own, and name that as the MODEL."
)
_UNSUPPORTED_OPTIONS = ("linear_transformer_depth", "use_pope")
_IDLE_OPTIONS = ("flash_attn", "match_input_audio_length")  # neither changes an estimate
_ROFORMER_DEFAULTS: Table = {
    "dim_head": 64,
    "time_transformer_depth": 2,
    "freq_transformer_depth": 2,
    "attn_dropout": 0.0,
    "ff_dropout": 0.0,
    "stft_hop_length": 512,
    "stft_win_length": 2048,
    "zero_dc": True,
}


@dataclass(frozen=True)
class MsstModel:
    """A checkpoint, and what its YAML says of it."""

    path: Path
    config: Path
    settings: ModelSettings
    outputs: tuple[str, ...]
    """What the network estimates."""
    sources: tuple[str, ...]
    """Those, and for one target the rest."""
    standardize: bool

    @property
    def architecture(self) -> str:
        """tacet's name for the checkpoint's architecture."""
        return self.settings.model


def describe_checkpoint(path: Path, config: Path) -> MsstModel:
    """Read the YAML `config`, and say which model the checkpoint at `path` is."""
    tree = read_yaml(config)
    if "training" not in tree and "data" in tree and "dims" in str(tree.get("model")):
        raise DataError(f"{config} is a configuration of {OWN_SCNET}")
    try:
        audio, training, inference = (
            dict(tree.get(key) or {}) for key in ("audio", "training", "inference")
        )
        name, section, n_outputs = _architecture(config, tree, audio, training)
        channels: Any = audio.get("num_channels", training.get("channels", CHANNELS))
        rate: Any = audio.get("sample_rate", training.get("samplerate", SAMPLE_RATE))
        check_audio(config, int(channels), int(rate))
        if n_chunk := inference.get("chunk_size") or audio.get("chunk_size"):
            section.setdefault("segment_s", int(n_chunk) / SAMPLE_RATE)
        settings = ModelSettings.model_validate(
            {"model": name, ModelSettings.section_of(name): json.loads(json.dumps(section))}
        )
        outputs, sources = _outputs_and_sources(config, training, n_outputs)
    except KeyError as error:
        raise DataError(f"{config} lacks {error}: give the YAML that it trained with.") from error
    except ValidationError as error:
        first = error.errors()[0]
        raise DataError(
            f"{config} has a wrong value, {first['input']!r}, for what tacet calls "
            f"{'.'.join(map(str, first['loc']))}: {first['msg']}."
        ) from error
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{config} has a value of the wrong kind ({error}).") from error
    return MsstModel(path, config, settings, outputs, sources, inference.get("normalize") is True)


def _architecture(
    config: Path, tree: Table, audio: Table, training: Table
) -> tuple[str, Table, int | None]:
    """Give tacet's name for the YAML's model, its settings, and its outputs' number if stated."""
    model = tree.get("model")
    if isinstance(model, str) and model in _DEMUCS_TYPES:
        options = dict(tree[model])
        if options.pop("num_subbands", 1) != 1:
            raise DataError(f"{config} has num_subbands above 1, which tacet cannot load.")
        section = {"segment_s": training["segment"], "options": options}
        return _DEMUCS_TYPES[model], section, len(training["instruments"])

    options = dict(model) if isinstance(model, dict) else {}
    told = (kind for key, kind in _TELLING_KEYS.items() if key in options)
    match kind := training.get("model_type") or next(told, None):
        case "scnet":
            n_outputs = len(options.pop("sources", range(4)))
            options.pop("audio_channels", None)
            channels = options.pop("dims", [4, 32, 64, 128])[1:]
            options.setdefault("win_size", 4096)
            return "scnet", {"channels": channels, "options": options}, n_outputs
        case "bs_roformer" | "mel_band_roformer":
            check_audio(config, 2 if options.pop("stereo", False) else 1, SAMPLE_RATE)
            if key := next(filter(options.get, _UNSUPPORTED_OPTIONS), None):
                raise DataError(f"{config} has {key}: {options[key]}, which is not supported.")
            n_outputs = int(options.pop("num_stems", 1))
            name = "bs_roformer" if kind == "bs_roformer" else "mel_roformer"
            return name, {"options": _roformer_options(name, options)}, n_outputs
        case "mdx23c":
            stft = {key: audio[key] for key in ("n_fft", "hop_length", "dim_f")}
            return "mdx23c", {**stft, "options": options}, None
    raise DataError(
        f"{config} describes {f'a {kind}' if kind else 'no model that tacet knows'}. Of "
        "Music-Source-Separation-Training's models it loads scnet, bs_roformer, mel_band_roformer, "
        "mdx23c and htdemucs; any other can be wrapped in a class of your own."
    )


def check_variant(model: MsstModel, shapes: Mapping[str, Sequence[int]]) -> None:
    """Refuse variants that have the plain model's YAML, and show only in their weights."""
    variant = None
    if model.settings.model == "scnet" and "pos_embed_f" in shapes:
        variant = "scnet_masked"
    elif model.settings.model == "mdx23c" and "first_conv.weight" in shapes:
        options: Any = model.settings.custom["options"]
        is_real = shapes["first_conv.weight"][1] == CHANNELS * options.get("num_subbands", 1)
        variant = "mdx23c_stht" if is_real else None
    if variant:
        raise DataError(
            f"{model.path} is a {variant}, which is not supported: wrap its class in one of your "
            "own, and name that as the MODEL."
        )


def _roformer_options(name: str, options: Table) -> Table:
    """Fill a RoFormer's options in with MSST's defaults, where those are not the paper's."""
    defaults = _ROFORMER_DEFAULTS | {"dim": options["dim"], "depth": options["depth"]}
    if name == "mel_roformer":  # MSST's masks have one hidden layer more in this model
        defaults["mlp_hidden_layers"] = options.get("mask_estimator_depth", 1)
    return defaults | {key: value for key, value in options.items() if key not in _IDLE_OPTIONS}


def check_audio(path: Path, channels: int, sample_rate: int) -> None:
    """Refuse a model's file if it is for other audio than 44.1 kHz stereo."""
    if (channels, sample_rate) != (CHANNELS, SAMPLE_RATE):
        form = f"{'mono' if channels == 1 else f'{channels} channels'} at {sample_rate} Hz"
        raise DataError(f"{path} is for {form}, and tacet needs 44.1 kHz stereo.")


def _outputs_and_sources(
    config: Path, training: Table, n_outputs: int | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Name what the network estimates, and the model's sources, which for one target are two."""
    instruments, target = training["instruments"], training.get("target_instrument")
    if not are_source_names(instruments) or (target and not are_source_names([target])):
        raise DataError(f"In {config}, training.instruments must list distinct, plain names.")
    if target:
        target = typed_source(target, instruments) or target
    outputs = (target,) if target and n_outputs in (1, None) else tuple(instruments)
    if n_outputs not in (None, len(outputs)):
        raise DataError(
            f"{config} names {len(outputs)} instruments for a model that estimates {n_outputs}: "
            "correct training.instruments, or set training.target_instrument."
        )
    if len(outputs) > 1:
        return outputs, outputs
    if len(instruments) == 2 and target in instruments:
        return outputs, tuple(instruments)
    return outputs, (outputs[0], f"no_{outputs[0]}")
