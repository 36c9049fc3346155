"""Every check of a workspace, in the order in which `tacet run` would meet its subject."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

from datasets_catalog.base.disk import free_bytes, size_text
from datasets_catalog.base.errors import MissingStageError
from datasets_catalog.base.units import Seconds
from datasets_catalog.ingest.miner import LoadedMiner
from datasets_catalog.workers.runner import available_cores
from separator.inference.levels import Levels
from separator.inference.separator import Separator
from separator.models.base import SeparationModel
from separator.teaching.miner import LoadedSeparator
from separator.teaching.settings import DETECTOR, SELF
from separator.teaching.teacher import LoadedTeacher
from separator.train.trainer import initial_model
from silence_detector.detector import Detector
from silence_detector.miner import LoadedDetector
from tacet_training.optimization import total_steps
from tacet_training.settings import ComputeSettings

from ..config.configuration import configure
from ..config.miners import MinerChoice, miner_choices
from ..config.names import BASELINE
from ..config.project import Project
from ..experiments.runs import planned_run
from ..models.miners import chosen_miner
from ..models.speed import OWN_S, miner_seconds, teacher_seconds
from ..plan import planned_stages
from ..report.needs import disk_bytes, due_work
from ..stages.job import labelling_of
from .findings import Check, duration, guarded
from .machine import device_checks, devices_of, package_checks
from .steps import Training, examples_to_try, trial
from .trainings import Trainings, write_music

_MOST_PRECISION_ERROR = 0.1


def synthetic_project(scratch: Path, preset: str | None) -> Project:
    music = write_music(scratch / "music")
    configure(scratch / "ws", preset=preset, musdb=music / "musdb", unlabeled=[music / "unlabeled"])
    return Project.open(scratch / "ws")


class Checkup:
    def __init__(self, project: Project, scratch: Path) -> None:
        self._project, self._trainings = project, Trainings(project, scratch)
        self._compute, self._n_parameters = project.settings.compute, 0
        self._devices: list[torch.device] = []
        self.stage_s: dict[str, Seconds] = {}
        """How long each stage would take from its start, as far as that has been timed."""

    def checks(self) -> Iterator[Check]:
        settings = self._project.settings
        yield from guarded("packages", partial(package_checks, settings))
        yield from guarded("devices", self._find_devices)
        yield from guarded("inputs", self._inputs)
        stages = planned_stages(self._project)
        stages = [s for s in stages if s.startswith("train/") or not settings.data.snapshot]
        stages += [f"train/{name}" for name in settings.named]
        for stage in stages if self._devices else ():
            if stage == "train-detector":
                yield from guarded(stage, partial(self._training, stage, "detector"))
            elif stage.startswith("train/"):
                yield from guarded(stage, partial(self._training, stage, "separator"))
            elif stage in ("extract", "label"):
                yield from guarded(stage, partial(self._job, stage))
        yield from guarded("disk", partial(self._disk, set(stages)))

    def _find_devices(self) -> Iterator[Check]:
        self._devices = devices_of(self._compute)
        return device_checks(self._project.settings)

    def _inputs(self) -> Iterator[Check]:
        project = self._project
        if project.settings.data.snapshot:
            yield Check("ok", "inputs", f"{len(project.training_catalog().tracks()):,} tracks")
            return
        project.check_inputs()
        n_songs = len(project.splits.train) if project.settings.data.musdb else 0
        yield Check("ok", "inputs", f"{n_songs:,} training songs, {len(project.files):,} files")

    def _on(self, device: torch.device) -> ComputeSettings:
        return self._compute.model_copy(update={"device": str(device), "devices": "auto"})

    def _training(self, stage: str, section: str) -> Iterator[Check]:
        step_s = 0.0
        for number, device in enumerate(self._devices):
            make: Callable[[], Training] = self._trainings.detector
            if section == "separator":
                run = planned_run(self._project, stage.removeprefix("train/"))
                make = partial(self._trainings.separator, run, self._on(device))
            training = make()
            settings, on_gpu = training.settings, device.type == "cuda"
            n_crops = round(training.objective.n_crops * self._trainings.n_songs_over_sample)
            self._n_parameters += sum(p.numel() for p in training.model.parameters()) * (not number)
            del training
            share = -(-settings.batch_size // self._compute.n_ranks)
            n_tried = examples_to_try(settings, self._compute, on_gpu)
            wanted = min(share, settings.micro_batch_size or share)
            found = trial(make, self._on(device), n_tried, wanted)
            subject, fits = f"{stage} on {device}", found.micro_batch_size
            if fits < min(n_tried, wanted):
                advice = f"add --set {section}.micro_batch_size={fits}"
                yield Check("failed", subject, f"{wanted} examples at once do not fit: {advice}.")
            error = found.precision_error
            if error is not None and not error <= _MOST_PRECISION_ERROR:
                said = f"In bfloat16 the output is {error:.0%} from that in float32"
                yield Check("failed", subject, f"{said}: add --set compute.precision=float32.")
            exact = "float32" if error is None else f"bfloat16, {error:.1%} from float32"
            own_s = found.example_s * share
            yield Check("ok", subject, f"{own_s:.2f} s a step in {exact}; {fits} at once fit")
            threads = min(self._compute.loader_threads, available_cores())
            loading_s = found.loading_s * share / threads
            if number < self._compute.n_ranks:
                step_s = max(step_s, own_s, loading_s)
            if not number:
                yield _loader_check(stage, loading_s, own_s)
        self.stage_s[stage] = step_s * total_steps(settings, n_crops)

    def _job(self, stage: str) -> Iterator[Check]:
        speeds = []
        for device in self._devices:
            if stage == "label":
                each_s = teacher_seconds(self._teacher(device))
            else:
                choices = miner_choices(self._project.settings)
                each_s = sum(miner_seconds(self._miner(choice, device)) for choice in choices)
            speeds.append(1 / each_s)
            what = "teacher" if stage == "label" else "miner(s)"
            said = f"the {what} loaded, and ran at {1 / each_s:,.1f} times real time"
            yield Check("ok", f"{stage} on {device}", said)
        speed = min(sum(speeds), available_cores() / OWN_S[stage == "label"])
        for work in due_work(self._project, {stage}):
            self.stage_s[stage] = work.duration_s / speed

    def _untrained(self, device: torch.device) -> SeparationModel:
        """It is as fast as `baseline` will be."""
        settings = self._trainings.settings_of(planned_run(self._project, BASELINE))
        return initial_model(settings, self._project.settings.data.sources).to(device).eval()

    def _miner(self, choice: MinerChoice, device: torch.device) -> LoadedMiner:
        settings = self._project.settings
        try:
            return chosen_miner(self._project, choice).load(str(device))
        except MissingStageError:
            if choice.model or not settings.data.musdb:
                raise
        if choice.kind == DETECTOR:
            return LoadedDetector(
                Detector(settings.detector, settings.data.sources).to(device).eval()
            )
        model = self._untrained(device)
        return LoadedSeparator(Levels(model, self._compute.precision), model.sources)

    def _teacher(self, device: torch.device) -> LoadedTeacher:
        settings = self._project.settings.teacher
        if settings.model != SELF:
            teacher = labelling_of(self._project).teacher.load(str(device))
            assert isinstance(teacher, LoadedTeacher)
            return teacher
        model, precision = self._untrained(device), self._compute.precision
        separator = Separator(model, device=str(device), overlap=None, precision=precision)
        return LoadedTeacher(separator, settings.second_view)

    def _disk(self, stages: set[str]) -> Iterator[Check]:
        project = self._project
        needed = sum(disk_bytes(project, due_work(project, stages), self._n_parameters).values())
        free = free_bytes(project.workspace.root)
        text = f"about {size_text(needed)} needed, and {size_text(free)} free"
        yield Check("ok" if needed <= free else "failed", "disk", text)

    def times_text(self) -> str:
        lines = [f"{stage:<24} {duration(time_s):>18}" for stage, time_s in self.stage_s.items()]
        total = f"{'together':<24} {duration(sum(self.stage_s.values())):>18}"
        title = "Each stage would take about this long, less validation and scoring:"
        return "\n".join([title, *lines, total]) if lines else ""


def _loader_check(stage: str, loading_s: Seconds, step_s: Seconds) -> Check:
    said = f"the loader needs {loading_s:.2f} s a step"
    if loading_s <= step_s:
        return Check("ok", stage, f"{said}, and keeps up")
    advice = "give it more cores, and raise compute.loader_threads"
    return Check("warning", stage, f"{said}, so the device would wait: {advice}")
