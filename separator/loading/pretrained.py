"""Reading one model of the `demucs` package.

The package's own loaders unpickle freely and import whatever class a file names, so the files
are read here.
"""

import hashlib
import inspect
import json
import re
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from datasets_catalog.base.errors import DataError
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Seconds
from separator.loading.bags import ARCHITECTURES
from separator.loading.checkpoints import UNREADABLE, read_pickle
from separator.models.settings import ModelSettings
from separator.models.wrapped import package_class


def read_pretrained(
    path: Path, segment_s: Seconds | None = None
) -> tuple[ModelSettings, list[str], dict[str, Tensor]]:
    """The settings, sources and weights of the file's model. `segment_s` is its bag's."""
    try:
        package = _read_pickle(path) if path.suffix == ".th" else _read_safetensors(path)
        if package["klass"] not in ARCHITECTURES:
            raise DataError(
                f"{path} holds a {package['klass']}; of the demucs package's models, tacet loads "
                "only Demucs, HDemucs and HTDemucs."
            )
        if package["state"].get("__quantized"):
            raise DataError(f"{path} is quantised: use the model without _q in its name.")
        settings, sources = _settings(path, package, segment_s)
        weights = dict(package["state"])
    except UNREADABLE as error:
        raise DataError(
            f"{path} is damaged, or is not a model of tacet or of the demucs package. For a "
            "checkpoint of Music-Source-Separation-Training, give its YAML with --model-config."
        ) from error
    return settings, sources, _renumbered(weights) if settings.model == "demucs_v3" else weights


def _settings(
    path: Path, package: dict[str, Any], bag_segment_s: Seconds | None
) -> tuple[ModelSettings, list[str]]:
    name = ARCHITECTURES[package["klass"]]
    parameters = inspect.signature(package_class(name)).parameters
    given = dict(zip(parameters, package["args"], strict=False)) | package["kwargs"]
    # The package too drops the arguments that its classes have lost since a file was written.
    options = {key: value for key, value in given.items() if key in parameters}
    audio = options.pop("audio_channels", CHANNELS), options.pop("samplerate", SAMPLE_RATE)
    if audio != (CHANNELS, SAMPLE_RATE):
        raise DataError(
            f"{path} is for {audio[0]} channels at {audio[1]} Hz, and tacet needs 44.1 kHz stereo."
        )
    sources = list(options.pop("sources"))
    segment_s = float(options.pop("segment", parameters["segment"].default))
    if name == "htdemucs":
        options.setdefault("use_train_segment", True)
        segment_s = min(segment_s, bag_segment_s or segment_s)
    else:
        segment_s = bag_segment_s or segment_s
    section = {
        "channels": options.pop("channels", parameters["channels"].default),
        "segment_s": segment_s,
        "options": json.loads(json.dumps(options)),
    }
    tree = {"model": name, ModelSettings.section_of(name): section}
    return ModelSettings.model_validate(tree), sources


def _renumbered(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """Early files of the waveform model have each block's second convolution one place sooner."""
    moved = {k: re.sub(r"^((en|de)coder\.\d+)\.2\.(weight|bias)$", r"\1.3.\3", k) for k in weights}
    return {old if new in weights else new: weights[old] for old, new in moved.items()}


def _read_safetensors(path: Path) -> dict[str, Any]:
    def fraction(node: dict[str, Any]) -> Any:
        is_fraction = node.get("_type") == "fraction"
        return node["numerator"] / node["denominator"] if is_fraction else node

    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    nested = "structure" in metadata
    return {
        "klass": metadata["klass"],
        "args": json.loads(metadata["args"], object_hook=fraction),
        "kwargs": json.loads(metadata["kwargs"], object_hook=fraction),
        "state": {"__quantized": True} if nested else safetensors.torch.load_file(path),
    }


def _read_pickle(path: Path) -> dict[str, Any]:
    _, dash, checksum = path.stem.rpartition("-")
    if dash and len(checksum) == 8 and set(checksum) <= set("0123456789abcdef"):
        with path.open("rb") as file:
            if not hashlib.file_digest(file, "sha256").hexdigest().startswith(checksum):
                raise DataError(f"{path} does not match the checksum in its name: copy it again.")
    package = read_pickle(path)
    return {**package, "klass": package["klass"].name}
