"""The text of `--dry-run`: what a command would run, with which models, and at what cost."""

from collections.abc import Iterator

import torch

from datasets_catalog.base.files import size_text
from separator.loading.reference import open_model
from separator.models.registry import build_model
from separator.teaching.settings import SELF, SEPARATOR
from silence_detector.detector import Detector
from tacet_training.settings import checkpoint_bytes

from ..config.miners import detector_mines, miner_choices
from ..config.project import Project
from ..config.settings import BASELINE
from ..experiments.runs import Run, planned_run
from ..models.provenance import published_warnings
from ..plan import pipeline_runs, planned_stages, prerequisites, stage_statuses
from .estimates import due_work, estimates_text
from .samples import starting_settings


def dry_run(project: Project, command: str, name: str | None = None) -> str:
    """Say what `tacet COMMAND [--name NAME]` would run and why, with its models and its costs."""
    settings, asked = project.settings, planned_stages(project) if command == "run" else [command]
    if command == "train":
        names = [name] if name else [run.name for run in pipeline_runs(project)]
        asked = [f"train/{each}" for each in names]
    asked = list(dict.fromkeys(n for each in asked for n in (*prerequisites(project, each), each)))
    lines = [f"Preset {settings.preset}, in {project.workspace.root}. Nothing is written.", ""]
    statuses = [status for status in stage_statuses(project) if status.stage in asked]
    due = set(asked) - {status.stage for status in statuses if status.state == "done"}
    for status in statuses:
        verdict = f"would run: {status.reason}" if status.stage in due else "up to date"
        lines.append(f"{status.stage:<16} {verdict}")
    lines += ["", *_miner_and_teacher(project)]
    lines += [f"Warning: {text}" for text in published_warnings(project)]
    checkpoints = {}
    if detector_mines(settings) or "train-detector" in asked:
        with torch.device("meta"):
            size = _n_parameters(Detector(settings.detector, settings.data.sources))
        head = f", and a head on {encoder}" if (encoder := settings.detector.encoder) else ""
        lines.append(f"Detector: {settings.detector.network}, {size:,} parameters{head}")
        checkpoints["train-detector"] = checkpoint_bytes(settings.detector, size)
    for stage in (stage for stage in asked if stage.startswith("train/")):
        run = planned_run(project, stage.removeprefix("train/"))
        (model, size), remix = _architecture_and_size(project, run), run.settings.remix
        words = f"{size:,} parameters" if size else "its size is known once it is downloaded"
        lines.append(f"Run {run.name}: {model}, {words}, {_describe_training(run)}")
        n_optimizers = 1 + remix.has_second_adam
        checkpoints[stage] = checkpoint_bytes(run.settings, size, n_optimizers)
    checkpoints = {stage: size for stage, size in checkpoints.items() if stage in due}
    if sizes := ", ".join(f"{k} {size_text(size)}" for k, size in checkpoints.items() if size):
        lines.append(f"Training keeps two checkpoints, and the last at its end. Each: {sizes}.")
    jobs = due_work(project, asked, checkpoints.keys())
    return "\n".join([*lines, "", estimates_text(project, jobs, sum(checkpoints.values()))])


def _miner_and_teacher(project: Project) -> Iterator[str]:
    """Yield a line that names the miners, and one that names the teacher if there is one."""
    settings, teacher = project.settings, project.settings.teacher
    baseline = f"the run {BASELINE} ({settings.separator.init or settings.separator.model})"
    miners = [
        choice.model or (baseline if choice.kind == SEPARATOR else choice.kind)
        for choice in miner_choices(settings)
    ]
    yield f"Miner: {' and '.join(miners)}" + ", which must agree" * (len(miners) > 1)
    if teacher.model == SELF:
        yield f"Teacher: the run {BASELINE}, then each student that is better"
    elif teacher.model:
        heard = project.model(teacher.model, teacher.config, teacher.trust_class).trained_on()
        yield f"Teacher: {teacher.model}" + f", trained on {heard}" * bool(heard)


def _n_parameters(model: torch.nn.Module) -> int:
    """Count the numbers in a model's parameters."""
    return sum(parameter.numel() for parameter in model.parameters())


def _architecture_and_size(project: Project, run: Run) -> tuple[str, int]:
    """Give a run's architecture and number of parameters, or 0 if that would take a download."""
    own = starting_settings(project, run)
    if own.init:
        start = project.model(own.init, own.init_config, own.trusted_class)
        if not (start.is_path or start.is_class):
            return start.architecture() or start.name, 0
        model = open_model(start)
        return model.settings.model, _n_parameters(model)
    with torch.device("meta"):
        return own.model, _n_parameters(build_model(own, project.settings.data.sources))


def _describe_training(run: Run) -> str:
    """Describe a run's start, length, data and control."""
    own = run.settings
    length = f"{own.steps:,} steps" if own.steps else f"{own.epochs} epochs"
    control = f"; its control is {run.control}" if run.uses_collection else ""
    return (
        f"from {run.start or 'random weights'}, {length} of {own.batch_size} examples, "
        f"on {run.data}{control}"
    )
