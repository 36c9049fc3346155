"""Read the weights that other trainers saved, without running code.

The `demucs` package's own loaders unpickle freely and import whatever class a file names, so its
files are read here too.
"""

import hashlib
import inspect
import json
import pickle
import re
import warnings
import zipfile
from fractions import Fraction
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from datasets_catalog.base.errors import DataError
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Seconds
from separator.loading.bags import ARCHITECTURES, metadata_of
from separator.loading.msst import OWN_SCNET, check_audio
from separator.models.settings import ModelSettings
from separator.models.wrapped import package_class

_UNREADABLE = (
    *(pickle.UnpicklingError, safetensors.SafetensorError),
    *(ArithmeticError, AttributeError, EOFError, LookupError, OSError),
    *(AssertionError, RuntimeError, TypeError, ValueError),
)
# What trainers keep beside the weights: metrics and their own options.
_IGNORED = (
    *(f"numpy.{core}.multiarray.scalar" for core in ("core", "_core")),
    *(f"numpy.{core}.multiarray._reconstruct" for core in ("core", "_core")),
    *("numpy.dtype", "numpy.ndarray", "argparse.Namespace"),
    *("pathlib.PosixPath", "pathlib.WindowsPath"),
    *(f"builtins.{name}" for name in ("list", "dict", "float", "int")),
)
_WEIGHTS_KEYS = ("model_state_dict", "state_dict", "best_state", "state")
_OF_DEMUCS_TRAINER = (
    "is a training checkpoint of Demucs, which holds no model that can be loaded by itself. Name "
    "the best.th beside it, or export a model in Demucs's repository with "
    "`python -m tools.export SIGNATURE`, and name the file that this writes to release_models/."
)
_WRAPPERS = re.compile(r"^((module|_orig_mod)\.)+")


class _StandIn:
    """Takes the place of a class or function that a pickle names, so that it is never called."""

    name = ""

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


def _read_pickle(path: Path) -> Any:
    """Unpickle tensors and plain values, with a `_StandIn` for what is known and not needed."""
    allowed: list[Any] = [
        Fraction,
        (lambda *factory: {}, "collections.defaultdict"),
        *((type("_StandIn", (_StandIn,), {"name": n}), n) for n in (*ARCHITECTURES, *_IGNORED)),
    ]
    try:
        with torch.serialization.safe_globals(allowed), warnings.catch_warnings(action="ignore"):
            # Mapped, the optimiser's state, which is most of a checkpoint, is never read.
            return torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except _UNREADABLE as error:
        named = re.search(r"GLOBAL ([\w.]+)", str(error))
        if path.suffix == ".th" and named and re.match(r"omegaconf\.|.*\.SavedState$", named[1]):
            raise DataError(f"{path} {_OF_DEMUCS_TRAINER}") from error
        raise DataError(
            f"{path} is damaged, or holds objects{f' ({named[1]})' if named else ''} that cannot "
            "be read without running code. If you trust it, save its state_dict alone."
        ) from error


def read_weights(path: Path, architecture: str) -> dict[str, Tensor]:
    """Read the weights in a bare `state_dict`, or in a checkpoint that holds one."""
    if path.suffix == ".safetensors":
        try:
            return _unwrapped(safetensors.torch.load_file(path))
        except _UNREADABLE as error:
            raise DataError(f"{path} is damaged: copy it again.") from error
    content = _read_pickle(path)
    if isinstance(content, dict):
        if architecture == "scnet" and "best_state" in content:
            raise DataError(f"{path} is a checkpoint of {OWN_SCNET}")
        content = next((content[key] for key in _WEIGHTS_KEYS if content.get(key)), content)
    if not (isinstance(content, dict) and all(isinstance(v, Tensor) for v in content.values())):
        raise DataError(f"{path} holds no weights, alone or under {' or '.join(_WEIGHTS_KEYS)}.")
    return _unwrapped(content)


def _unwrapped(weights: dict[Any, Tensor]) -> dict[str, Tensor]:
    """Strip the prefixes that DDP, `torch.compile` and Lightning put on a network's keys."""
    weights = {_WRAPPERS.sub("", str(key)): value for key, value in weights.items()}
    inner = {k.removeprefix("model."): v for k, v in weights.items() if k.startswith("model.")}
    return _unwrapped(inner) if inner else weights


def read_pretrained(
    path: Path, segment_s: Seconds | None
) -> tuple[ModelSettings, list[str], dict[str, Tensor]]:
    """Read the settings, sources and weights of a `demucs` model. `segment_s` is its bag's."""
    try:
        package = _pickled_package(path) if path.suffix == ".th" else _safetensors_package(path)
        if package["klass"] not in ARCHITECTURES:
            raise DataError(
                f"{path} holds a {package['klass']}; of the demucs package's models, tacet loads "
                "only Demucs, HDemucs and HTDemucs."
            )
        if (weights := package["state"]).get("__quantized"):
            raise DataError(f"{path} is quantised: use the model without _q in its name.")
        settings, sources = _package_settings(path, package, segment_s)
    except _UNREADABLE as error:
        raise DataError(
            f"{path} is damaged, or is not a model of tacet or of the demucs package. For a "
            "checkpoint of Music-Source-Separation-Training, give its YAML with --model-config."
        ) from error
    if settings.model == "demucs_v3":  # early files have a block's second convolution sooner
        moved = {k: re.sub(r"^(..coder\.\d+)\.2\.(weight|bias)$", r"\1.3.\2", k) for k in weights}
        weights = {old if new in weights else new: weights[old] for old, new in moved.items()}
    return settings, sources, weights


def _package_settings(
    path: Path, package: dict[str, Any], bag_segment_s: Seconds | None
) -> tuple[ModelSettings, list[str]]:
    """Turn the arguments that a `demucs` model was built with into its settings and sources."""
    name = ARCHITECTURES[package["klass"]]
    parameters = inspect.signature(package_class(name)).parameters
    given = dict(zip(parameters, package["args"], strict=False)) | package["kwargs"]
    # The package too drops the arguments that its classes have lost since a file was written.
    options = {key: value for key, value in given.items() if key in parameters}
    check_audio(
        path, options.pop("audio_channels", CHANNELS), options.pop("samplerate", SAMPLE_RATE)
    )
    sources = list(options.pop("sources"))
    own_s = float(options.pop("segment", parameters["segment"].default))
    segment_s = bag_segment_s or own_s
    if name == "htdemucs":
        options.setdefault("use_train_segment", True)
        segment_s = min(segment_s, own_s)
    section = {"segment_s": segment_s, "options": json.loads(json.dumps(options))}
    tree = {"model": name, ModelSettings.section_of(name): section}
    return ModelSettings.model_validate(tree), sources


def _safetensors_package(path: Path) -> dict[str, Any]:
    """Read the class's name, its arguments and its weights from a `demucs` safetensors file."""

    def fraction(node: dict[str, Any]) -> Any:
        """Turn the package's JSON for a fraction into a number, and leave other objects alone."""
        return node["numerator"] / node["denominator"] if node.get("_type") == "fraction" else node

    metadata = metadata_of(path)
    arguments = {key: json.loads(metadata[key], object_hook=fraction) for key in ("args", "kwargs")}
    state = {"__quantized": True} if "structure" in metadata else safetensors.torch.load_file(path)
    return {"klass": metadata["klass"], "state": state, **arguments}


def _pickled_package(path: Path) -> dict[str, Any]:
    """Read a `demucs` `.th` file's class, arguments and weights, and check its name's checksum."""
    if checksum := re.search(r"-([0-9a-f]{8})$", path.stem):
        with path.open("rb") as file:
            if not hashlib.file_digest(file, "sha256").hexdigest().startswith(checksum[1]):
                raise DataError(f"{path} does not match the checksum in its name: copy it again.")
    package = _read_pickle(path)
    if "klass" not in package and "state" in package:
        raise DataError(f"{path} {_OF_DEMUCS_TRAINER}")
    return {**package, "klass": package["klass"].name}
