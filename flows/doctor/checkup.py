"""Every check of a workspace, in the order in which `tacet run` would meet its subject."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, NamedTuple

import torch

from datasets_catalog.base.errors import TacetError
from datasets_catalog.base.files import free_bytes, size_text
from datasets_catalog.base.units import Seconds
from datasets_catalog.workers.devices import as_device_error
from datasets_catalog.workers.pool import available_cores
from silence_detector.features.whisper import WhisperEncoder
from tacet_training.cards import cards_in_use
from tacet_training.devices import choose_device, require_gpu, why_no_gpu
from tacet_training.optimization import total_steps
from tacet_training.prefetching import loader_threads
from tacet_training.settings import checkpoint_bytes
from tacet_training.trial import try_training

from ..config.project import Project
from ..plan import planned_stages, stage_statuses
from .estimates import DueWork, disk_bytes, due_work
from .samples import sample_songs, sample_training

_MOST_PRECISION_ERROR = 0.1
_PACKAGES = ("tacet-demucs", "torch", "demucs", "pymss-core", "av", "prefect")


class Check(NamedTuple):
    """One line of the doctor's findings."""

    state: Literal["ok", "warning", "failed"]
    subject: str
    text: str


def _guarded(subject: str, checks: Iterable[Check]) -> Iterator[Check]:
    """Yield `checks`, and any error among them as a failed check, so that the others go on."""
    try:
        yield from checks
    except (TacetError, OSError) as error:
        yield Check("failed", subject, str(error))
    except Exception as error:  # a user's model, or a library, may raise anything
        yield Check("failed", subject, str(as_device_error(error) or repr(error)))


class Checkup:
    """Tries each costly stage of a workspace briefly, on each device that it would use."""

    def __init__(self, project: Project, scratch: Path) -> None:
        self._project, self._scratch = project, scratch
        self._settings, self._compute = project.settings, project.settings.compute
        self._devices: list[str] = []
        self._checkpoint_bytes: dict[str, int] = {}
        self._jobs: list[DueWork] = []
        self.stage_s: dict[str, Seconds] = {}
        """How long each stage that was timed would take. A training counts from its start."""

    def checks(self) -> Iterator[Check]:
        """Run every check, and yield each finding as soon as it is made."""
        yield from _guarded("packages", self._packages())
        yield from _guarded("devices", self._find_devices())
        yield from _guarded("inputs", self._inputs())
        stages = planned_stages(self._project)
        stages = [s for s in stages if s.startswith("train/") or not self._settings.data.snapshot]
        stages += [f"train/{name}" for name in self._settings.named]
        for stage in stages if self._devices else ():
            if stage.startswith("train"):
                yield from _guarded(stage, self._training(stage))
            elif stage in ("extract", "label"):
                yield from _guarded(stage, self._job(stage))
        yield from _guarded("disk", self._disk())

    @cached_property
    def _due(self) -> set[str]:
        """The stages that are missing or stale."""
        return {each.stage for each in stage_statuses(self._project) if each.state != "done"}

    def _packages(self) -> Iterator[Check]:
        """Give the main packages' versions, and name any extra that the settings need and lack."""
        yield Check("ok", "packages", ", ".join(f"{name} {version(name)}" for name in _PACKAGES))
        extras = {
            ("distributed", "cluster"): self._compute.cluster,
            ("museval", "museval"): self._settings.evaluation.engine == "museval",
            ("s3fs", "s3"): any(
                at.startswith("s3") for at in self._settings.data.unlabeled.values()
            ),
        }
        for (module, extra), is_needed in extras.items():
            if is_needed and not find_spec(module):
                yield Check("failed", "packages", f"{module} is missing: pip install '.[{extra}]'.")

    def _find_devices(self) -> Iterator[Check]:
        """Find the devices that the other checks run on, and describe them."""
        if self._settings.is_for_a_gpu:
            require_gpu(self._compute)
        names = [f"cuda:{card}" for card in cards_in_use(self._compute)] or [self._compute.device]
        self._devices = [str(choose_device(name)) for name in names]
        for device in self._devices:
            text = f"{available_cores()} core(s)"
            if device.startswith("cuda"):
                free, total = map(size_text, torch.cuda.mem_get_info(device))
                text = f"{torch.cuda.get_device_name(device)}, with {free} free of {total}"
            elif self._compute.device == "auto":
                text += f"; no GPU is used, as {why_no_gpu()}"
            yield Check("ok", device, text)

    def _inputs(self) -> Iterator[Check]:
        """Check that the songs and the collections can be found, and count them."""
        project = self._project
        if self._settings.data.snapshot:
            yield Check("ok", "inputs", f"{len(project.training_catalog().tracks()):,} tracks")
            return
        project.check_inputs()
        n_songs = len(project.splits.train) if self._settings.data.musdb else 0
        yield Check("ok", "inputs", f"{n_songs:,} training songs, {len(project.files):,} files")

    def _training(self, stage: str) -> Iterator[Check]:
        """Take a few steps of a training stage on each device, and work out its whole time."""
        project, n_ranks, slowest_s = self._project, self._compute.n_ranks, 0.0
        if stage == "train-detector" and project.encoder and stage in self._due:  # can it be had?
            WhisperEncoder.pretrained(project.encoder)
        songs = sample_songs(project, self._scratch)
        n_all = len(project.splits.train) if self._settings.data.musdb else len(songs)
        for device in self._devices:
            model, objective, settings = sample_training(project, stage, songs)
            size = sum(parameter.numel() for parameter in model.parameters())
            n_optimizers = len(objective.optimizers)
            self._checkpoint_bytes[stage] = checkpoint_bytes(settings, size, n_optimizers)
            n_crops = round(objective.n_crops * n_all / len(songs))
            own = settings.model_copy(update={"batch_size": -(-settings.batch_size // n_ranks)})
            compute = self._compute.model_copy(update={"device": device, "devices": "auto"})
            trial = try_training(model, objective, own, compute)
            del model, objective  # the next trial needs their memory
            subject, error = f"{stage} on {device}", trial.precision_error
            if error is not None and not error <= _MOST_PRECISION_ERROR:
                said = f"In bfloat16 the output is {error:.0%} from that in float32"
                yield Check("failed", subject, f"{said}: add --set compute.precision=float32.")
            exact = "float32" if error is None else f"bfloat16, {error:.1%} from float32"
            said = f"{trial.step_s:.2f} s a step in {exact}, {trial.micro_batch_size} at once"
            yield Check("ok", subject, said)
            threads = min(loader_threads(torch.device(device)), available_cores() / n_ranks)
            loading_s = trial.loading_s / threads
            if loading_s > trial.step_s:
                said = f"The loader needs {loading_s:.2f} s a step, so the device would wait"
                yield Check("warning", subject, f"{said}: give it more cores.")
            if device in self._devices[:n_ranks]:
                slowest_s = max(slowest_s, trial.step_s, loading_s)
        self.stage_s[stage] = slowest_s * total_steps(settings, n_crops)

    def _job(self, stage: str) -> Iterator[Check]:
        """Time the models of `extract` or `label` on each device, and work out the whole time."""
        for work in due_work(self._project, [stage], self._due):
            self._jobs.append(work)
            speeds = [1 / work.models_s(device) for device in self._devices]
            for device, speed in zip(self._devices, speeds, strict=True):
                yield Check("ok", f"{stage} on {device}", f"{speed:,.1f} times real time")
            self.stage_s[stage] = work.duration_s / min(sum(speeds), available_cores() / work.own_s)

    def _disk(self) -> Iterator[Check]:
        """Compare what the stages that were tried would write with the free space."""
        project, checkpoints = self._project, sum(self._checkpoint_bytes.values())
        needed = sum(disk_bytes(project, self._jobs, checkpoints).values())
        free = free_bytes(project.workspace.root)
        text = f"about {size_text(needed)} needed, and {size_text(free)} free"
        yield Check("ok" if needed <= free else "failed", "disk", text)
