"""Plan the training runs: each one's start, data, seed, settings and control."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Any

from datasets_catalog import migrations
from datasets_catalog.base.errors import UsageError, did_you_mean
from datasets_catalog.base.files import read_record, write_record
from datasets_catalog.base.settings_group import value_at
from datasets_catalog.base.workspace import MODEL_FILE, Workspace
from separator.models.settings import ARCHITECTURES, ModelSettings
from separator.settings import RemixSettings, SeparatorSettings, StudentSettings
from tacet_training.model_files import read_description

from ..config.keys import fields
from ..config.project import Project
from ..config.settings import BASELINE, CONTROL, REMIX, STUDENT, Settings

RUN_FILE = "run.json"
FORMAT_VERSION = 1
FROM_BASELINE = f"separators/{BASELINE}"
WITHOUT_EFFECT = ("micro_batch_size", "init_config", "trust_class")
"""Keys of `separator` that cannot change the weights."""


class Data(StrEnum):
    """What a run learns from. The last two come from the collection, beside the labelled songs."""

    LABELLED = "labelled songs"
    EXCERPTS = "excerpts"
    PSEUDO_STEMS = "pseudo-stems"


@dataclass(frozen=True)
class Run:
    """One training of a separator, as it is planned and as its `run.json` records it."""

    name: str
    data: Data
    settings: SeparatorSettings
    control: str | None = None
    repeats: str | None = None
    """The run that this one repeats with another seed."""

    @property
    def start(self) -> str:
        """The model that it fine-tunes; empty if it starts from random weights."""
        return self.settings.init

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def uses_collection(self) -> bool:
        """Whether it trains on anything from the unlabeled collection."""
        return self.data != Data.LABELLED

    def with_seed(self, seed: int) -> "Run":
        """Give this run with another seed, under the name `NAME@SEED`."""
        if seed == self.seed:
            return self
        settings = self.settings.model_copy(update={"seed": seed})
        return replace(self, name=f"{self.name}@{seed}", settings=settings, repeats=self.name)

    def without_collection(self, name: str) -> "Run":
        """Give the run `name` that trains as this one does, on the labelled songs alone."""
        unused = {"remix": RemixSettings(probability=0)}
        return Run(name, Data.LABELLED, _untaught(self.settings).model_copy(update=unused))

    def values(self) -> dict[str, Any]:
        """Give the settings that apply to this run, by their dotted keys."""
        if self.start:  # which brings its own architecture
            unused = set(ModelSettings.model_fields)
        else:
            unused = {*ARCHITECTURES, "custom"} - {ModelSettings.section_of(self.settings.model)}
        tree = self.settings.model_dump(mode="json", exclude=unused)
        if self.data != Data.EXCERPTS:
            tree["remix"] = {"probability": 0.0}
        if self.data != Data.PSEUDO_STEMS:
            del tree["student"], tree["augment"]["pseudo_pitch_semitones"]
        found = {key: value_at(tree, key.split(".")) for key in fields(SeparatorSettings)}
        return {f"separator.{key}": value for key, value in found.items() if value is not None}

    def differences(self, other: "Run") -> dict[str, tuple[Any, Any]]:
        """Give both runs' values of each setting that applies to both and differs."""
        own, others = ({"data": run.data.value, **run.values()} for run in (self, other))
        return {k: (v, others[k]) for k, v in own.items() if k in others and v != others[k]}

    def is_like(self, other: "Run", but_for: Iterable[str] = ()) -> bool:
        """Tell whether both runs train alike, apart from the keys `but_for` of `separator`."""
        ignored = {*WITHOUT_EFFECT, *but_for}
        keys = (key.removeprefix("separator.") for key in self.differences(other))
        return all(key.partition(".")[0] in ignored for key in keys)

    def is_control_of(self, run: "Run") -> bool:
        """Tell whether this has `run`'s model, start, seed and training, and uses no collection.

        A run that uses no collection itself is measured against `baseline`.
        """
        if not run.uses_collection:
            return self.name == BASELINE != run.name
        return not self.uses_collection and self.is_like(run, ("data", "remix", "student"))

    def save(self, folder: Path) -> None:
        """Write the run as `run.json` in `folder`."""
        record = vars(self) | {"settings": self.settings.model_dump(mode="json")}
        write_record(folder / RUN_FILE, record, FORMAT_VERSION)

    @classmethod
    def load(cls, folder: Path) -> "Run":
        """Read the run that made the model in `folder`."""
        path = folder / RUN_FILE
        if path.exists():
            record = migrations.run_record(read_record(path, FORMAT_VERSION))
        else:
            record = migrations.run_of_model(folder.name, read_description(folder, "separator"))
        settings = SeparatorSettings.model_validate(record["settings"])
        return cls(
            record["name"], Data(record["data"]), settings, record["control"], record["repeats"]
        )


def _untaught(settings: SeparatorSettings) -> SeparatorSettings:
    """Reset what only a student uses, so that changing it makes no other run stale."""
    augment = settings.augment.model_copy(update={"pseudo_pitch_semitones": "same"})
    return settings.model_copy(update={"student": StudentSettings(), "augment": augment})


def is_repeat(name: str) -> bool:
    """Tell whether a run's name is that of a further seed, such as `remix@1`."""
    return "@" in name


def trained_runs(workspace: Workspace, seeds: bool = False) -> list[str]:
    """List the runs that have a model: `baseline`, `remix`, `student`, then the others by name."""
    names = [path.parent.name for path in workspace.separators.glob(f"*/{MODEL_FILE}")]
    names = [name for name in names if seeds or not is_repeat(name)]
    return sorted(names, key=lambda name: (name != BASELINE, name != REMIX, name != STUDENT, name))


def planned_runs(project: Project) -> dict[str, Run]:
    """Give every run that the settings describe, by name, and the controls that those lack."""
    settings = project.settings

    def remixing(name: str, own: SeparatorSettings) -> Run:
        """Plan a run with the remix step, or on labelled songs if it has no excerpts to use."""
        own = _untaught(own)
        run = Run(name, Data.EXCERPTS if own.remix.probability else Data.LABELLED, own)
        can_remix = project.has_collection or own.remix.excerpts or name == REMIX
        return run if can_remix or not run.uses_collection else run.without_collection(name)

    remix = remixing(REMIX, settings.separator)
    runs = {BASELINE: remix.without_collection(BASELINE), REMIX: remix, STUDENT: _student(settings)}
    runs |= {name: remixing(name, own) for name, own in settings.named.items()}
    for run in [run for run in runs.values() if run.name != BASELINE]:
        others = (runs[name] for name in (BASELINE, *settings.named))
        if not (control := next((other for other in others if other.is_control_of(run)), None)):
            is_free = run.name == STUDENT and CONTROL not in runs
            control = run.without_collection(CONTROL if is_free else f"{CONTROL}~{run.name}")
            runs[control.name] = control
        runs[run.name] = replace(run, control=control.name)
    return runs


def planned_run(project: Project, name: str) -> Run:
    """Give the run of this name, which may be another seed of one, such as `remix@1`."""
    runs, (first, _, seed) = planned_runs(project), name.partition("@")
    if first in runs and (not seed or seed.isdecimal()):
        return runs[first].with_seed(int(seed)) if seed else runs[first]
    advice = f"`tacet train --name NAME` starts a new one.{did_you_mean(name, runs)}"
    if name == CONTROL and project.has_student:
        advice = f"the student's control is {runs[STUDENT].control}."
    raise UsageError(f"There is no run {name!r}: {advice}")


def _student(settings: Settings) -> Run:
    """Plan the student, which may fine-tune `baseline` for a share of its steps."""
    own, share = settings.student_separator, settings.teacher.fine_tune_share
    changes: dict[str, Any] = {"remix": RemixSettings(probability=0)}
    if settings.student_fine_tunes:
        lengths = {"steps", "epochs"} - settings.with_teacher.keys()
        changes |= {key: math.ceil(round(share * getattr(own, key), 6)) for key in lengths}
        changes |= {"init": FROM_BASELINE, "init_config": ""}
    return Run(STUDENT, Data.PSEUDO_STEMS, own.model_copy(update=changes))


def trusted_class(project: Project, name: str) -> str:
    """Give the class that the settings allow to be imported for this run's model, if any."""
    run = planned_runs(project).get(name.partition("@")[0])
    return (run.settings if run else project.settings.separator).trusted_class
