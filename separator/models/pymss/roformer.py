"""TEMP"""

from typing import Any

import torch

from separator.models import wrapped


def arguments_of(settings: Any, n_sources: int) -> dict[str, Any]:  # TEMP
    with torch.device("meta"):
        return getattr(wrapped, settings.network.split(":")[1])(
            settings, ["x"] * n_sources
        ).arguments
