"""Each architecture at the size that the `cpu` preset gives it."""

from typing import Any

from tacet_demucs.flows.config.choices import preset_settings

from separator.models.settings import ARCHITECTURES

_CPU = preset_settings("cpu").separator
SMALL: dict[str, dict[str, Any]] = {
    name: getattr(_CPU, name).model_dump(exclude_defaults=True) for name in ARCHITECTURES
}
"""Overrides of `ModelSettings`, by architecture."""
