"""The whole tree of settings, and the names of the presets and of the built-in runs."""

from collections.abc import Iterable
from typing import Literal, Self, get_args

from pydantic import Field, JsonValue, model_validator

from datasets_catalog.base.errors import did_you_mean
from datasets_catalog.base.settings_group import SettingsGroup, Tree, merged
from datasets_catalog.calibration.settings import CalibrationSettings
from datasets_catalog.ingest.settings import ExtractionSettings
from datasets_catalog.settings import DataSettings
from separator.models.settings import ModelSettings
from separator.settings import EvaluationSettings, SeparatorSettings
from separator.teaching.settings import MinerSettings, TeacherSettings
from silence_detector.settings import DetectorSettings
from tacet_training.settings import ComputeSettings

PresetName = Literal["paper", "paper-small", "gpu", "cpu", "demo"]
PRESETS: tuple[str, ...] = get_args(PresetName)
BASELINE, REMIX, STUDENT, CONTROL = "baseline", "remix", "student", "control"
FLOOR, CEILING = "floor", "ceiling"
"""The two rows that bound every table of scores."""


class Settings(SettingsGroup):
    """Every setting of a workspace, checked against the others."""

    preset: PresetName = "paper"
    """The preset that gives every value that you do not set."""
    data: DataSettings = DataSettings()
    detector: DetectorSettings = DetectorSettings()
    miner: MinerSettings = MinerSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    extraction: ExtractionSettings = ExtractionSettings()
    teacher: TeacherSettings = TeacherSettings()
    separator: SeparatorSettings = SeparatorSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    compute: ComputeSettings = ComputeSettings()
    named: dict[str, SeparatorSettings] = Field(default_factory=dict)
    """The `separator` settings of each run made with `tacet train --name`."""
    with_teacher: dict[str, JsonValue] = Field(default_factory=dict)
    """Changes to `separator` for `student` and its control, as in `with_teacher.steps=9000`."""

    @property
    def is_for_a_gpu(self) -> bool:
        """Whether the preset's training would take months on a CPU."""
        return self.preset in ("gpu", "paper")

    @property
    def student_separator(self) -> SeparatorSettings:
        """`separator` with the changes of `with_teacher`."""
        return SeparatorSettings.model_validate(
            merged(self.separator.model_dump(mode="json"), self.with_teacher)
        )

    @property
    def runs(self) -> tuple[SeparatorSettings, ...]:
        """The `separator` settings of the built-in runs, the student and each named run."""
        return self.separator, self.student_separator, *self.named.values()

    @property
    def student_fine_tunes(self) -> bool:
        """Whether the student goes on from `baseline`, which must exist and be the same model."""
        student = self.student_separator
        keys = ("init", *ModelSettings.model_fields)
        is_alike = all(getattr(student, key) == getattr(self.separator, key) for key in keys)
        return bool(self.teacher.fine_tune_share and self.data.musdb and is_alike)

    def as_tree(self) -> Tree:
        """Return every value as JSON, with all of the student's under `with_teacher`."""
        student = self.student_separator.model_dump(mode="json")
        return self.model_dump(mode="json") | {"with_teacher": student}

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        """Refuse values that are each valid but contradict one another."""
        self._check_sources("extraction.sources", self.extraction.sources)
        self._check_sources("extraction.thresholds", self.extraction.thresholds)
        for run in self.runs:
            self._check_sources("separator.remainder", filter(None, [run.remainder]))
            self._check_sources("separator.loss.ignore", run.loss.ignore)
            if set(run.loss.ignore) - {run.remainder}:
                raise ValueError(
                    "separator.loss.ignore may name only separator.remainder: any other source "
                    "would not be learnt"
                )
        remix = self.separator.remix
        if remix.probability and not remix.excerpts and remix.excerpt_s > self.extraction.excerpt_s:
            raise ValueError(
                f"separator.remix.excerpt_s ({remix.excerpt_s:g}) cannot be more than "
                f"extraction.excerpt_s ({self.extraction.excerpt_s:g})"
            )
        return self

    def _check_sources(self, key: str, names: Iterable[str]) -> None:
        """Refuse a name in the setting `key` that is not among the sources."""
        known = self.data.sources
        for name in names:
            if name not in known:
                raise ValueError(
                    f"{key} names {name!r}, which is not in data.sources ({', '.join(known)})."
                    f"{did_you_mean(name, known)}"
                )
