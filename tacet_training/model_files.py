"""Model files: safetensors, with a JSON description in the metadata. Opening one runs no code."""

import importlib.metadata
import json
import subprocess
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import safetensors

from datasets_catalog.base.errors import FormatError, MissingStageError
from datasets_catalog.base.files import check_format, replacing
from datasets_catalog.base.workspace import MODEL_FILE
from datasets_catalog.migrations import model_description

if TYPE_CHECKING:  # Reading a description needs no torch.
    from torch import Tensor

FORMAT_VERSION = 4


@cache
def code_version() -> str:
    """Give the package's version, with the commit if it runs from a checkout."""
    version = importlib.metadata.version("tacet-demucs")
    root = Path(__file__).parent.parent
    if not (root / ".git").exists():
        return version
    try:
        command = ["git", "-C", str(root), "describe", "--always", "--dirty"]
        return f"{version}+{subprocess.check_output(command, text=True).strip()}"
    except (OSError, subprocess.CalledProcessError):
        return version


def save_weights(
    path: Path, kind: str, weights: Mapping[str, "Tensor"], description: Mapping[str, Any]
) -> None:
    """Write a model file of this `kind`, "detector" or "separator"."""
    import safetensors.torch

    header = {"format_version": FORMAT_VERSION, "kind": kind, "code_version": code_version()}
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in weights.items()}
    content = safetensors.torch.save(tensors, {"tacet": json.dumps({**header, **description})})
    with replacing(path) as partial:
        partial.write_bytes(content)


def model_file(path: Path) -> Path:
    """Give the model file that `path` names: itself, or the one in that folder."""
    return path / MODEL_FILE if path.is_dir() else path


def read_description(path: Path, kind: str) -> dict[str, Any]:
    """Read a model file's settings, sources and provenance, and none of its weights."""
    path = model_file(path)
    if not path.is_file():
        raise MissingStageError(f"There is no {kind} at {path}: check the path, or train one.")
    try:
        with safetensors.safe_open(path, "np") as file:
            description: dict[str, Any] = json.loads((file.metadata() or {})["tacet"])
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise FormatError(f"{path} is damaged, or is not a model that tacet wrote.") from error
    check_format(path, description.get("format_version"), FORMAT_VERSION)
    if description["kind"] != kind:
        raise FormatError(f"{path} holds a {description['kind']}, and a {kind} is needed here.")
    return model_description(description)


def load_weights(path: Path, kind: str) -> tuple[dict[str, "Tensor"], dict[str, Any]]:
    """Read a model file's weights, on the CPU, and its description."""
    import safetensors.torch

    description = read_description(path, kind)
    return safetensors.torch.load_file(model_file(path)), description
