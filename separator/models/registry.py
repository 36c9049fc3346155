"""From settings to a model."""

import importlib
import inspect
import pkgutil
from collections.abc import Sequence

from pydantic import ValidationError
from torch import nn

from datasets_catalog.base.errors import UsageError
from separator.models.base import SeparationModel
from separator.models.settings import CHECKPOINT_ARCHITECTURES, ModelSettings
from separator.models.wave_u_net import WaveUNet


def build_model(settings: ModelSettings, sources: Sequence[str]) -> SeparationModel:
    """Build a new separator, with weights drawn from torch's global generator."""
    return SeparationModel(_network(settings, sources), settings, sources)


def _network(settings: ModelSettings, sources: Sequence[str]) -> nn.Module:
    """Build the bare network that the settings name."""
    if settings.is_custom:
        return _custom_network(settings, sources)
    if settings.model == "wave_u_net":  # Normalised audio goes beyond the ±1 of its tanh.
        return WaveUNet(settings.wave_u_net, sources, bounded=not settings.normalize)
    if settings.model in CHECKPOINT_ARCHITECTURES:
        try:
            section = CHECKPOINT_ARCHITECTURES[settings.model].model_validate(settings.custom)
        except ValidationError as error:
            raise UsageError(
                f"{settings.model} takes its settings from a checkpoint, and these lack a valid "
                f"{error.errors()[0]['loc'][0]}: name such a checkpoint with --init."
            ) from error
    else:
        section = getattr(settings, settings.model)
    return pkgutil.resolve_name(section.network)(section, sources)


def custom_class(name: str) -> type[nn.Module]:
    """Import `package.module:Class`, which runs its code."""
    module, attribute = name.split(":")
    try:
        cls = getattr(importlib.import_module(module), attribute, None)
    except ImportError as error:
        raise UsageError(
            f"Cannot import the model {name} ({error}): "
            "install its package, or add its folder to PYTHONPATH."
        ) from error
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise UsageError(f"{module} has no subclass of torch.nn.Module named {attribute}.")
    return cls


def _custom_network(settings: ModelSettings, sources: Sequence[str]) -> nn.Module:
    """Build the user's class from `custom`, with `sources` if it has a parameter of that name."""
    cls = custom_class(settings.model)
    signature = inspect.signature(cls)
    arguments: dict[str, object] = dict(settings.custom)
    if "sources" in signature.parameters:
        arguments["sources"] = tuple(sources)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise UsageError(f"The setting custom does not fit {settings.model}: {error}.") from error
    return cls(**arguments)
