"""Which miners the settings choose, and where the models that they name are."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from datasets_catalog.base.errors import TacetError
from datasets_catalog.base.settings_group import Tree
from datasets_catalog.base.workspace import Workspace
from separator.loading.reference import ModelReference
from separator.teaching.settings import BOTH, DETECTOR, SELF, SEPARATOR

from .settings import Settings

OWN_MODELS = (SELF, DETECTOR, SEPARATOR)
"""Words for the workspace's own models, which are never paths."""


@dataclass(frozen=True)
class MinerChoice:
    """One miner as the settings name it."""

    kind: str
    """`detector`, `separator`, or the name of a registered miner."""
    model: str = ""
    """A separator's MODEL; empty for the run `baseline`."""
    role: str = "miner"
    """The group of settings that names `model`."""


def miner_choices(settings: Settings) -> list[MinerChoice]:
    """Return the miners that must agree. With no labelled songs to train one, the teacher mines."""
    miner, data, teacher = settings.miner, settings.data, settings.teacher.model
    is_built_in = miner.kind in (DETECTOR, SEPARATOR, BOTH)
    if miner.model:
        chosen = [_named(miner.model)]
    elif data.detector:
        chosen = [MinerChoice(DETECTOR)]
    elif is_built_in and not data.musdb and teacher not in ("", SELF):
        chosen = [MinerChoice(SEPARATOR, teacher, "teacher")]
    elif miner.kind == BOTH:
        chosen = [MinerChoice(DETECTOR), MinerChoice(SEPARATOR)]
    else:
        chosen = [MinerChoice(miner.kind)]
    return list(dict.fromkeys([*chosen, *map(_named, miner.also)]))


def _named(name: str) -> MinerChoice:
    """Return the miner that one value of --miner means."""
    return MinerChoice(name) if name in (DETECTOR, SEPARATOR) else MinerChoice(SEPARATOR, name)


def detector_mines(settings: Settings) -> bool:
    """Tell whether a detector is among the miners, be it the workspace's own or a borrowed one."""
    return MinerChoice(DETECTOR) in miner_choices(settings)


def detector_mines_alone(settings: Settings) -> bool:
    """Tell whether a detector is the only miner."""
    return miner_choices(settings) == [MinerChoice(DETECTOR)]


def mines_as_in_the_paper(settings: Settings) -> bool:
    """Tell whether the only miner is a detector that the user must train and calibrate first."""
    is_own = detector_mines_alone(settings) and not settings.data.detector
    return is_own and settings.preset not in ("cpu", "gpu")


def keeps_borrowed_thresholds(settings: Settings) -> bool:
    """Tell whether another workspace's detector mines alone, and is not calibrated again here."""
    data = settings.data
    return (
        bool(data.detector)
        and detector_mines_alone(settings)
        and not (data.stems or data.weak_labels)
    )


def baseline_mines(settings: Settings) -> bool:
    """Tell whether the run `baseline` is among the miners."""
    return MinerChoice(SEPARATOR) in miner_choices(settings)


def chosen_models(root: Path, settings: Settings) -> dict[tuple[str, str], ModelReference]:
    """Return the separators that the settings name to mine or teach, by their role and name.

    Among several miners, the YAML goes with the checkpoint file.
    """
    miner, teacher = settings.miner, settings.teacher
    found = {}
    for name in miner.models:
        config = miner.config if len(miner.models) == 1 or (root / name).is_file() else ""
        found["miner", name] = model_reference(root, name, config, miner.trust_class)
    if name := teacher.model:
        found["teacher", name] = model_reference(root, name, teacher.config, teacher.trust_class)
    return found


def model_reference(
    root: Path, name: str, config: str = "", trust_class: str = ""
) -> ModelReference:
    """Return the separator that a setting names. A relative path is read from the workspace."""
    path = str(root / name) if "/" in name or (root / name).exists() else name
    return ModelReference(path, config and str(root / config), trust_class or None)


def architecture_of(root: Path, run: Tree) -> str:
    """Return the architecture that a `separator` table trains: that of its `init`, if any."""
    model = str(run.get("model", "demucs"))
    if run.get("init"):
        named = run["init"], run.get("init_config", ""), run.get("trust_class") or model
        with suppress(TacetError):  # the check of the options, or the stage, says what is wrong
            return model_reference(root, *map(str, named)).architecture() or model
    return model


def detector_folder(workspace: Workspace, stored: str) -> Path:
    """Return the folder of the detector that `data.detector` names by its workspace or its file."""
    path = workspace.root / stored
    if not stored or Workspace(path).detector.is_dir():
        return Workspace(path).detector
    return path.parent if path.is_file() else path
