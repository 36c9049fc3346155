"""Write a separator as the files of Music-Source-Separation-Training or the `demucs` package."""

import re
import shlex
from pathlib import Path
from typing import Any, Literal

import torch
import yaml

from datasets_catalog.base.errors import UsageError
from datasets_catalog.base.files import check_new, filling
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, to_samples
from separator.loading.reference import ModelReference, open_model
from separator.models.base import SeparationModel
from separator.models.combination import Combination
from separator.models.wrapped import package_class

_MSST_TYPES = {"scnet": "scnet", "bs_roformer": "bs_roformer", "mel_roformer": "mel_band_roformer"}
_OF_DEMUCS = ("htdemucs", "hybrid_demucs", "demucs_v2", "demucs_v3")
_LEAST_AGREEMENT_DB = 50
_COMPARED_S, _SEGMENT_S = 2.0, 10.0


def convert_model(reference: ModelReference, peer: Literal["msst", "demucs"], folder: Path) -> str:
    """Write a model for another tool into a new or empty folder, and give the command to use it."""
    check_new(folder)
    model, title = open_model(reference), reference.title
    inner = _first_member(model)
    _check_suits(title, model, peer)
    n_bytes = sum(weight.nbytes for weight in inner.state_dict().values())
    with filling(folder, n_bytes, "config.yaml", "make room") as aside:
        if peer == "msst":
            written = _write_msst(inner, model.sources, aside)
            command = ["python", "inference.py", "--model_type", _MSST_TYPES[inner.settings.model]]
            command += ["--config_path", f"{folder}/config.yaml"]
            command += ["--start_check_point", f"{folder}/model.ckpt"]
            command += ["--input_folder", "songs", "--store_dir", "separated"]
        else:
            name = re.sub(r"[^A-Za-z0-9_]", "_", title)  # a dash would start a checksum
            written = _write_demucs(inner, aside / f"{name}.th")
            command = ["demucs", "--repo", str(folder), "-n", name, "song.mp3"]
        converted = open_model(written)
        # The package's command standardises each song, but its API need not.
        _first_member(converted).standardize = inner.standardize
        if (agreement_db := _agreement_db(model, converted)) < _LEAST_AGREEMENT_DB:
            raise UsageError(
                f"{title} cannot be converted: in {peer} its output would agree with its own to "
                f"only {agreement_db:.0f} dB."
            )
    return shlex.join(command)


def _first_member(model: SeparationModel) -> SeparationModel:
    """Give the first model within a combination, or else the model itself."""
    return model.members[0] if isinstance(model, Combination) else model


def _check_suits(title: str, model: SeparationModel, peer: str) -> None:
    """Refuse a model whose network, or a step around it, the other tool does not have."""
    inner = _first_member(model)
    settings, name = inner.settings, inner.settings.model
    fitting = "msst" if name in _MSST_TYPES else "demucs" if name in _OF_DEMUCS else None
    if fitting != peer:
        raise UsageError(
            f"{title} has tacet's architecture `{name}`, which {peer} does not have. --to msst "
            f"takes {', '.join(_MSST_TYPES)}, and --to demucs takes {', '.join(_OF_DEMUCS)}."
        )
    has_one_target = peer == "msst" and len(inner.sources) == 1
    if isinstance(model, Combination) and (len(model.members) > 1 or not has_one_target):
        raise UsageError(f"{title} mixes or regroups models' outputs, which {peer} cannot do.")
    # The others ignore their input's level anyway.
    steps = {
        "normalize=false": settings.normalize is True and name in ("scnet", "demucs_v2"),
        "consistent=false": settings.consistent,
        "downsample=1": settings.downsample > 1,
        "remainder=": settings.remainder,
    }
    if needed := [f"--set separator.{change}" for change, is_on in steps.items() if is_on]:
        raise UsageError(
            f"{title} has steps around its network that {peer} lacks, so its output would differ "
            f"there. Train it with {' '.join(needed)}, as the gpu preset does."
        )


def _write_msst(model: SeparationModel, sources: tuple[str, ...], folder: Path) -> ModelReference:
    """Write a checkpoint and its YAML as Music-Source-Separation-Training reads them."""
    name = model.settings.model
    n_chunk = to_samples(getattr(model.settings, name).segment_s)
    network: Any = model.network
    arguments: dict[str, Any] = network.arguments
    table = {key: tuple(v) if isinstance(v, list) else v for key, v in arguments.items()}
    if name == "mel_roformer":  # there, this model's masks have one more hidden layer for a depth
        hidden = table.pop("mlp_hidden_layers", arguments["mask_estimator_depth"] - 1)
        table["mask_estimator_depth"] = hidden
    tree = {
        "audio": {"chunk_size": n_chunk, "num_channels": CHANNELS, "sample_rate": SAMPLE_RATE},
        "model": arguments if name == "scnet" else table,  # the RoFormers need tuples
        "training": {
            "model_type": _MSST_TYPES[name],
            "instruments": list(sources),
            "target_instrument": model.sources[0] if len(model.sources) == 1 else None,
            "use_amp": False,
        },
        "inference": {"batch_size": 1, "num_overlap": 2, "normalize": model.standardize},
    }
    (folder / "config.yaml").write_text(yaml.dump(tree, sort_keys=False), encoding="utf-8")
    torch.save(network.model.state_dict(), folder / "model.ckpt")
    return ModelReference(str(folder / "model.ckpt"), str(folder / "config.yaml"))


def _write_demucs(model: SeparationModel, path: Path) -> ModelReference:
    """Write the `demucs` package's own format, a pickle that names one of its classes."""
    network: Any = model.network
    theirs = _as_package_demucs(model) if model.settings.model == "demucs_v2" else network.model
    args, kwargs = theirs._init_args_kwargs
    if model.settings.htdemucs.options.get("use_train_segment"):
        kwargs = {**kwargs, "use_train_segment": True}
    package = {"klass": type(theirs), "args": args, "kwargs": kwargs}
    torch.save(package | {"state": theirs.state_dict()}, path)
    return ModelReference(str(path))


@torch.no_grad()
def _as_package_demucs(model: SeparationModel) -> Any:
    """Copy a `demucs_v2` into the package's waveform model, with its later additions off."""
    own = model.settings.demucs_v2
    shape = own.model_dump(include={"channels", "depth", "glu", "lstm_layers"})
    off = {"gelu": False, "dconv_mode": 0, "normalize": False, "resample": False, "rescale": 0}
    theirs = package_class("demucs_v3")(
        list(model.sources), **shape, **off, norm_starts=own.depth, segment=_SEGMENT_S
    )
    parts = filter(None, (theirs.encoder, theirs.lstm, theirs.decoder))
    in_our_order = (weight for part in parts for weight in part.parameters())
    for ours, weight in zip(model.parameters(), in_our_order, strict=True):
        weight.copy_(ours)
    return theirs


@torch.no_grad()
def _agreement_db(model: SeparationModel, other: SeparationModel) -> float:
    """Measure how closely two models agree on noise, as a ratio of signal to difference."""
    n_samples = to_samples(min(_COMPARED_S, model.max_segment_s or _COMPARED_S))
    noise = 0.1 * torch.randn(1, CHANNELS, n_samples, generator=torch.Generator().manual_seed(0))
    noise -= noise.mean()
    own, theirs = model(noise), other(noise)
    return float(10 * torch.log10(own.square().sum() / (own - theirs).square().sum().clamp(1e-30)))
