"""Train runs side by side, each on one core, and note their processor time."""

import json
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.experiments.runs import planned_run
from tacet_demucs.flows.stages.separator import run_training

from datasets_catalog.base.files import write_text
from datasets_catalog.base.memory import reuse_freed_memory

T = TypeVar("T")


def side_by_side(work: Callable[[T], object], names: Iterable[T]) -> None:
    """A small model trains faster on a core of its own than on all of them in turn."""
    spawn, cores = multiprocessing.get_context("spawn"), len(os.sched_getaffinity(0))
    with ProcessPoolExecutor(cores, spawn, _use_one_thread) as pool:
        list(pool.map(work, names))


def _use_one_thread() -> None:
    import torch

    torch.set_num_threads(1)
    reuse_freed_memory()


def train_run(workspace: Path, name: str) -> None:
    project = Project.open(workspace)
    started = time.process_time()
    if run_training(project, planned_run(project, name))["ran"]:
        write_text(_time_file(workspace, name), json.dumps(time.process_time() - started))


def _time_file(workspace: Path, name: str) -> Path:
    return workspace.with_name(f"{workspace.name}-times") / f"{name}.json"


def core_minutes(workspace: Path, name: str) -> float | str:
    path = _time_file(workspace, name)
    return json.loads(path.read_text()) / 60 if path.exists() else "-"
