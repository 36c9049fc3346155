"""TEMP: until the presets lack the keys that are gone."""

from typing import Any

from pydantic import model_validator


def dropping(*keys: str) -> Any:
    def drop(cls: Any, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        values = {key: value for key, value in values.items() if key not in keys}
        if "mask_weight" in keys and isinstance(values.get("augment"), dict):
            values["augment"] = any(values["augment"].values())
        return values

    return model_validator(mode="before")(classmethod(drop))
