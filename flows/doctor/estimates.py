"""Estimates of the time and the disk that a command would need, and of the rows it would drop."""

from collections import Counter
from collections.abc import Iterator, Set
from contextlib import nullcontext, suppress
from datetime import timedelta
from functools import cached_property
from typing import Any

from datasets_catalog.audio.decoding import estimated_duration_s
from datasets_catalog.base.errors import MissingStageError
from datasets_catalog.base.files import disk_of, free_bytes, size_text
from datasets_catalog.base.units import ANALYSIS_RATE, CHANNELS, SAMPLE_RATE, Seconds
from datasets_catalog.catalog.jobs import read_jobs
from datasets_catalog.catalog.tables import part_paths, read_file
from datasets_catalog.catalog.tracks import MISSING, OK, read_tracks
from datasets_catalog.export.audio_files import BYTES_PER_S, export_bytes
from datasets_catalog.ingest.due import Inventory, stem_bytes
from datasets_catalog.ingest.models import Miner
from datasets_catalog.ingest.plan import CURVES, STEMS, Labelling, Plan
from datasets_catalog.ingest.thresholds import joint_identity
from datasets_catalog.unlabeled.scan import FoundFile
from separator.teaching.settings import SELF
from tacet_training.devices import choose_device

from ..config.project import Project
from ..models.miners import chosen_miners
from ..models.speed import OWN_S, miner_seconds, teacher_seconds
from ..models.teachers import teacher_model
from ..plan import stages_read_by
from ..stages.job import job_plan, labelling_beside, labelling_of
from .samples import Samples

_CACHED_BYTES_PER_S = 2 * (CHANNELS * SAMPLE_RATE + ANALYSIS_RATE)  # of one source
_MINED_SHARE = 1 / 3  # the paper's: 1.5 of 4.5 days
_CHECKPOINTS_AT_ONCE = 3  # two are kept while the next is written, which leaves room for the model
_STEPS = {"extract": CURVES, "label": STEMS}
_LEAST_TIMED_HOURS = 0.05


class DueWork:
    """The files that `extract` or `label` has left to do, and what they would cost.

    If its model `is_retrained` first, every file is due, and the model on disk says nothing.
    """

    def __init__(self, project: Project, command: str, is_retrained: bool = False) -> None:
        self._project, self.command, self._is_retrained = project, command, is_retrained
        self.files: list[FoundFile] = list(project.files.values())
        self.labelling: Labelling | None = None
        self._miners: dict[str, Miner] = {}
        self._plan: Plan | None = None
        if is_retrained:
            return
        with suppress(MissingStageError):  # the models may be untrained, or only uncalibrated
            if command == "label":
                self.labelling = labelling_of(project)
            else:
                self._miners = {miner.identity: miner for miner in chosen_miners(project)}
                self.labelling = labelling_beside(project, self._miners)
            self._plan = job_plan(project, bool(self._miners), self.labelling)
        if self._plan:
            self.files = [work.file for work in Inventory(self._plan, project.files).due()]

    @cached_property
    def duration_s(self) -> Seconds:
        """The length of the music in the files that are due, estimated from a sample of them."""
        return estimated_duration_s(self.files, FoundFile.local_copy)

    @cached_property
    def n_stems(self) -> int:
        """The number of sources into which the teacher separates a track."""
        if self._project.settings.teacher.model == SELF:
            return len(self._project.settings.data.sources)
        return len(teacher_model(self._project).sources())

    def mined_bytes(self) -> float:
        """Estimate the size of the mined audio that the job would add."""
        is_mining = self.command == "extract"
        return self.duration_s * _MINED_SHARE * BYTES_PER_S["flac"] if is_mining else 0

    def stem_bytes(self) -> float:
        """Estimate the size of the pseudo-stems. `extract` keeps them if the teacher is a miner."""
        if self.command != "label" and not self.labelling:
            return 0
        settings, size = self._project.settings.teacher, sum(f.size_bytes for f in self.files)
        return stem_bytes(size, self.duration_s, self.n_stems, settings)

    def describe(self) -> str:
        """Say how many files and hours of music are due, and how long the job would take."""
        text = (
            f"{self.command}: {len(self.files):,} of {len(self._project.files):,} files are due, "
            f"about {self.duration_s / 3600:,.1f} hours of music."
        )
        if not (self.files and (self._is_retrained or self._miners or self.labelling)):
            return text
        if jobs := self._jobs_of_the_same_model():
            speed = 3600 * sum(j["hours"] for j in jobs) / sum(j["seconds"] for j in jobs)
            basis = f"at the pace of {len(jobs)} earlier job(s)"
        else:
            speed, basis = self._sampled_speed(), "for one worker, by a timed sample"
        taken = timedelta(seconds=round(self.duration_s / speed))
        return f"{text} That takes about {taken}, {basis}."

    def _jobs_of_the_same_model(self) -> list[dict[str, Any]]:
        """List the earlier jobs in which this job's model did enough work to show its pace."""
        if self._miners:
            column, wanted = "miner_id", joint_identity(list(self._miners))
        elif self.labelling:
            column, wanted = "teacher_id", self.labelling.teacher_id
        else:
            return []
        return [
            job
            for job in read_jobs(self._project.workspace)
            if job[column] == wanted and _STEPS[self.command] in (job["steps"] or "")
            if job["hours"] >= _LEAST_TIMED_HOURS
        ]

    def _sampled_speed(self) -> float:
        """Measure on noise the seconds of music that one worker would do in a second.

        A model that will be trained first is built untrained, from the present settings.
        """
        device = str(choose_device(self._project.settings.compute.device))
        teacher = self.labelling and self.labelling.teacher_id
        if self._is_retrained:
            samples = Samples(self._project, self._project.workspace.cache)
            miners = samples.miners(device) if self.command == "extract" else iter(())
            teachers = [samples.teacher(device)] if self.command == "label" else []
        else:
            miners = (miner.load(device) for key, miner in self._miners.items() if key != teacher)
            teachers = [self.labelling.teacher.load(device)] if self.labelling else []
        each_s = sum(map(miner_seconds, miners)) + sum(map(teacher_seconds, teachers))
        return 1 / max(each_s, OWN_S[bool(teachers)])


def due_work(project: Project, stages: Set[str], trained: Set[str] = frozenset()) -> list[DueWork]:
    """List the jobs among these stages, given the stages that would be `trained` before them."""
    reads = {"extract": stages_read_by(project, "calibrate")}
    if project.settings.teacher.model:
        reads["label"] = stages_read_by(project, "label")
    commands = [command for command in reads if command in stages and project.collections]
    return [DueWork(project, each, not trained.isdisjoint(reads[each])) for each in commands]


def estimates_text(project: Project, jobs: list[DueWork], checkpoints_bytes: int) -> str:
    """Say what the jobs would take and drop, and what they and the trainings need of the disk."""
    needs, free = disk_bytes(project, jobs, checkpoints_bytes), free_bytes(project.workspace.root)
    parts = ", ".join(f"{what} {size_text(size)}" for what, size in needs.items() if size)
    lines = [*(job.describe() for job in jobs), *_rows_that_would_leave(project, jobs)]
    lines.append(
        f"Disk needed: about {size_text(total := sum(needs.values()))}{f' ({parts})' * bool(parts)}"
        f", with {size_text(free)} free."
    )
    if job := max(filter(DueWork.stem_bytes, jobs), key=DueWork.stem_bytes, default=None):
        exported = size_text(export_bytes(job.duration_s, job.n_stems))
        lines.append(
            "A student reads the stems in place, and needs no cache. A snapshot takes their size "
            f"again, and `export --layout stems` about {exported}."
        )
        if 0 < (limit := project.settings.teacher.max_disk_gb * 1e9) < job.stem_bytes():
            share = limit / job.stem_bytes()
            lines.append(f"Warning: only about {share:.0%} of them fit in teacher.max_disk_gb.")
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


def _rows_that_would_leave(project: Project, jobs: list[DueWork]) -> Iterator[str]:
    """Yield sentences on the rows that the jobs would drop, of lost files or another teacher."""
    if not jobs:
        return
    files, catalog = project.files, project.workspace.catalog
    tracks = [t for t in read_tracks(project.workspace).values() if t.status != MISSING]
    gone = [t for t in tracks if t.path not in files and not files.out_of_reach(t.path)]
    kept = "What was made of them stays on disk until `tacet prune`."
    if gone:
        ids = {track.track_id for track in gone if track.status == OK}
        rows: Counter[str] = Counter()
        for table in ("excerpts", "segments"):
            for path in part_paths(catalog / table):
                rows[table] += sum(k in ids for k in read_file(path, ["track_id"])[0].to_pylist())
        counts = " and ".join(f"{count:,} {table}" for table, count in rows.items())
        yield (
            f"{len(gone):,} file(s) are gone or excluded, such as {gone[0].path}. Unless they have "
            f"only moved, {counts or 'their rows'} would leave the tables. {kept}"
        )
    for job in jobs:
        if job.command == "label" and (labelling := job.labelling):
            paths = part_paths(catalog / "segments")
            ids = {k for path in paths for k in read_file(path, ["teacher_id"])[0].to_pylist()}
            if ids - {labelling.teacher_id}:
                yield f"Every segment is of another teacher, and would leave the table. {kept}"
