"""Estimates of the time and the disk that a command would need, and of the rows it would drop."""

from collections.abc import Collection, Set
from contextlib import nullcontext, suppress
from datetime import timedelta
from functools import cached_property

from datasets_catalog.audio.decoding import estimated_duration_s
from datasets_catalog.base.errors import MissingStageError
from datasets_catalog.base.files import disk_of, free_bytes, size_text
from datasets_catalog.base.units import ANALYSIS_RATE, CHANNELS, SAMPLE_RATE, Seconds
from datasets_catalog.catalog.tracks import MISSING, read_tracks
from datasets_catalog.export.audio_files import BYTES_PER_S
from datasets_catalog.ingest.due import Inventory, stem_bytes
from datasets_catalog.unlabeled.scan import FoundFile
from separator.teaching.settings import SELF
from tacet_training.devices import choose_device

from ..config.project import Project
from ..models.miners import chosen_miners
from ..models.teachers import teacher_model
from ..plan import stages_read_by
from ..stages.job import job_plan, labelling_beside, labelling_of
from .speed import labelling_seconds, mining_seconds

_CACHED_BYTES_PER_S = 2 * (CHANNELS * SAMPLE_RATE + ANALYSIS_RATE)  # of one source
_MINED_SHARE = 1 / 3  # the paper's: 1.5 of 4.5 days
_CHECKPOINTS_AT_ONCE = 3  # two are kept while the next is written, which leaves room for the model
_OWN_S, _OWN_WITH_STEMS_S = 0.003, 0.025  # to decode and store a second of music, on one core


class DueWork:
    """The files that `extract` or `label` has left to do, and what they would cost.

    `trained` names the stages that would be trained first. If the job reads one, every file is due.
    """

    def __init__(self, project: Project, command: str, trained: Set[str]) -> None:
        """Find the files that `command` would open: all, if its models are `trained` first."""
        self._project, self.command = project, command
        reads = stages_read_by(project, "calibrate" if command == "extract" else command)
        self._trained = trained & set(reads)
        self.files: list[FoundFile] = list(project.files.values())
        self._teacher_id = ""
        if not self._trained:
            with suppress(MissingStageError):  # the models may be untrained, or only uncalibrated
                self._find_due_files()
        self._makes_stems = command == "label" or bool(self._teacher_id)
        self.own_s = _OWN_WITH_STEMS_S if self._makes_stems else _OWN_S
        """One core's time for a second of music, besides the models'."""

    def _find_due_files(self) -> None:
        """Keep only the files that the job would open, and note the teacher if it takes part."""
        project, mines = self._project, self.command == "extract"
        miner_ids = {miner.identity for miner in chosen_miners(project)} if mines else set()
        labelling = labelling_beside(project, miner_ids) if mines else labelling_of(project)
        self._teacher_id = labelling.teacher_id if labelling else ""
        plan = job_plan(project, mines, labelling)
        self.files = [work.file for work in Inventory(plan, project.files).due()]

    @cached_property
    def duration_s(self) -> Seconds:
        """The length of the music in the files that are due, estimated from a sample of them."""
        return estimated_duration_s(self.files, FoundFile.local_copy)

    def mined_bytes(self) -> float:
        """Estimate the size of the mined audio that the job would add."""
        is_mining = self.command == "extract"
        return self.duration_s * _MINED_SHARE * BYTES_PER_S["flac"] if is_mining else 0

    def stem_bytes(self) -> float:
        """Estimate the size of the pseudo-stems. `extract` keeps them if the teacher is a miner."""
        if not self._makes_stems:
            return 0
        settings, size = self._project.settings, sum(file.size_bytes for file in self.files)
        is_own = settings.teacher.model == SELF
        sources = settings.data.sources if is_own else teacher_model(self._project).sources()
        return stem_bytes(size, self.duration_s, len(sources), settings.teacher)

    def describe(self) -> str:
        """Say how many files and hours of music are due, and how long the job would take."""
        text = (
            f"{self.command}: {len(self.files):,} of {len(self._project.files):,} files are due, "
            f"about {self.duration_s / 3600:,.1f} hours of music."
        )
        if self.files:
            with suppress(MissingStageError):  # a model that is not there cannot be timed
                device = str(choose_device(self._project.settings.compute.device))
                time_s = self.duration_s * max(self.models_s(device), self.own_s)
                taken = timedelta(seconds=round(time_s))
                text += f" That takes about {taken} for one worker, by a timed sample."
        return text

    def models_s(self, device: str) -> Seconds:
        """Measure the time that the job's models need on `device` for each second of music."""
        each_s = labelling_seconds(self._project, self._trained, device) if self._makes_stems else 0
        if self.command == "extract":  # a teacher that is a miner gives its curves as it labels
            each_s += mining_seconds(self._project, self._trained, device, self._teacher_id)
        return each_s


def due_work(project: Project, stages: Collection[str], trained: Set[str]) -> list[DueWork]:
    """List the jobs among these stages, given the stages that would be `trained` before them."""
    commands = ["extract", "label"] if project.settings.teacher.model else ["extract"]
    jobs = [command for command in commands if command in stages and project.collections]
    return [DueWork(project, command, trained) for command in jobs]


def estimates_text(project: Project, jobs: list[DueWork], checkpoints_bytes: int) -> str:
    """Say what the jobs would take and drop, and what they and the trainings need of the disk."""
    needs, free = disk_bytes(project, jobs, checkpoints_bytes), free_bytes(project.workspace.root)
    parts = ", ".join(f"{what} {size_text(size)}" for what, size in needs.items() if size)
    lines, total = [job.describe() for job in jobs], sum(needs.values())
    if jobs:
        files, tracks = project.files, read_tracks(project.workspace).values()
        paths = (track.path for track in tracks if track.status != MISSING)
        if gone := [path for path in paths if path not in files and not files.out_of_reach(path)]:
            lines.append(
                f"{len(gone):,} file(s) are gone or excluded, such as {gone[0]}. Unless they have "
                "only moved, their rows would leave the tables."
            )
    lines.append(
        f"Disk needed: about {size_text(total)}{f' ({parts})' if parts else ''}, with "
        f"{size_text(free)} free."
    )
    if needs["pseudo-stems"] < (all_stems := max((job.stem_bytes() for job in jobs), default=0)):
        share = needs["pseudo-stems"] / all_stems
        lines.append(f"Warning: only about {share:.0%} of the stems fit in teacher.max_disk_gb.")
    if total > free:
        lines.append(
            f"Warning: {disk_of(project.workspace.root)} is too small, by "
            f"{size_text(total - free)}. Make room, or put the workspace on another disk."
        )
    return "\n".join(lines)


def disk_bytes(project: Project, jobs: list[DueWork], checkpoints_bytes: int) -> dict[str, float]:
    """Estimate what would be written, by kind. `checkpoints_bytes` counts one for each training."""
    songs = list(project.stem_songs)
    if project.settings.data.musdb:
        songs += project.splits.train + project.splits.valid + project.splits.test
    firsts = [next(part for parts in song.parts.values() for part in parts).path for song in songs]
    per_s = len(project.settings.data.sources) * _CACHED_BYTES_PER_S
    decoded = estimated_duration_s(firsts, nullcontext) * per_s
    decoded -= sum(path.stat().st_size for path in project.workspace.cache.glob("songs/*.npy"))
    limit = project.settings.teacher.max_disk_gb * 1e9 or float("inf")
    return {
        "decoded songs": max(0, decoded),
        "mined audio": sum(job.mined_bytes() for job in jobs),
        "pseudo-stems": min(limit, max((job.stem_bytes() for job in jobs), default=0)),
        "models and checkpoints": checkpoints_bytes * _CHECKPOINTS_AT_ONCE,
    }
