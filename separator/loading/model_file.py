"""Write a separator as a description and weights, and build it again from them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from pydantic import ValidationError
from torch import Tensor

from datasets_catalog.base.errors import FormatError
from datasets_catalog.labelled.sources import are_source_names
from separator.models.base import SeparationModel
from separator.models.combination import Combination
from separator.models.registry import build_model
from separator.models.settings import ModelSettings
from tacet_training.model_files import model_file, save_weights


def save_separator(path: Path, model: SeparationModel, provenance: Mapping[str, Any]) -> None:
    """Write the model file `path`. `provenance` says, in JSON's terms, how it was trained."""
    description = {**_describe(model), "provenance": dict(provenance)}
    save_weights(model_file(path), "separator", model.state_dict(), description)


def _describe(model: SeparationModel) -> dict[str, Any]:
    """Give all that `restore` needs besides the weights, in JSON's terms."""
    description = {"settings": model.settings.architecture(), "sources": list(model.sources)}
    if isinstance(model, Combination):
        return description | {"members": [*map(_describe, model.members)], "shares": model.shares}
    return description | {"standardize": model.standardize}


def restore(
    path: Path, description: Mapping[str, Any], weights: Mapping[str, Tensor]
) -> SeparationModel:
    """Build the model that a file describes. The caller has checked that it trusts its classes."""
    try:
        if not _settings(path, description).is_custom:
            # With no storage until the shapes have matched, settings cannot ask for more memory
            # than the file holds, and no time goes into weights that would be overwritten.
            with torch.device("meta"):
                model = _build(path, description)
            _check_fit(path, model, weights)
            dtypes = {key: value.dtype for key, value in model.state_dict().items()}
            copies = {key: value.to(dtypes[key], copy=True) for key, value in weights.items()}
            model.load_state_dict(copies, assign=True)
            # What a network computes when it is built, such as a filter bank, is in no file.
            kept = (*model.buffers(), *(v for part in model.modules() for v in vars(part).values()))
            if not any(isinstance(value, Tensor) and value.is_meta for value in kept):
                return model.eval()
        with torch.random.fork_rng(devices=[]):
            model = _build(path, description)
        model.load_state_dict(weights)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise FormatError(
            f"The weights in {path} do not fit its model: "
            "the file is damaged, or the class has changed since it was written."
        ) from error
    return model.eval()


def _settings(path: Path, description: Mapping[str, Any]) -> ModelSettings:
    """Validate the settings in a model's description."""
    try:
        return ModelSettings.model_validate(description.get("settings"))
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"])) or "settings"
        raise FormatError(
            f"{path} has settings that this tacet cannot read ({key}): "
            "upgrade tacet, or restore the file."
        ) from error


def _build(path: Path, description: Mapping[str, Any]) -> SeparationModel:
    """Build the described model, and any members of it, with new weights."""
    sources = description.get("sources", ())
    if not are_source_names(sources):
        raise FormatError(f"{path} is damaged: its sources are not a list of distinct names.")
    if "members" in description:
        members = [_build(path, member) for member in description["members"]]
        return Combination(members, description["shares"], sources)
    model = build_model(_settings(path, description), sources)
    model.standardize = bool(description.get("standardize"))
    return model


def _check_fit(path: Path, model: SeparationModel, weights: Mapping[str, Tensor]) -> None:
    """Raise an error that names the first weight whose shape in the file is not the model's."""
    needed, held = (
        {key: tuple(value.shape) for key, value in state.items()}
        for state in (model.state_dict(), weights)
    )
    if wrong := [key for key in needed | held if needed.get(key) != held.get(key)]:
        key = wrong[0]
        raise FormatError(
            f"The weights in {path} do not fit the model {model.settings.model}: "
            f"{key.removeprefix('network.').removeprefix('model.')} is {held.get(key, 'absent')} "
            f"in the file and {needed.get(key, 'absent')} in the model. Its settings or YAML are "
            "another model's, it is a variant that is not supported, or it is damaged."
        )
