"""Step 2 of a job: process each track in a worker, and store its measures, curves and audio."""

import platform
import shutil
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property, partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from datasets_catalog.audio.acoustic_fingerprint import track_fingerprint
from datasets_catalog.audio.song_index import SongIndex
from datasets_catalog.audio.twins import sketch
from datasets_catalog.audio.volume import Series, level_db
from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.errors import AudioError, DataError, TacetError
from datasets_catalog.base.files import replacing
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio, to_samples
from datasets_catalog.catalog.pseudo_stems import MIXTURE, NotFiniteError, StemWriter
from datasets_catalog.catalog.stores import Curves, Measures, MeasureStore, Sound, Store
from datasets_catalog.catalog.tracks import Track
from datasets_catalog.ingest.due import Outcome, Work, can_be_labelled, note_in_journal
from datasets_catalog.ingest.excerpts import Stretch
from datasets_catalog.ingest.models import LoadedMiner, LoadedTeacher, curves_of, fitted
from datasets_catalog.ingest.plan import Plan
from datasets_catalog.unlabeled.collection import CHANGED
from datasets_catalog.unlabeled.track import DecodedTrack, decode_file, id_of_bytes, identify
from datasets_catalog.workers.devices import DeviceError
from datasets_catalog.workers.pool import Heartbeat, WorkFailedError, failure_reason, workers

_TEACHER_STALL_S = 600.0  # a large bag of models on one core takes minutes for a segment


def process_tracks(plan: Plan, works: Sequence[Work], is_last_try: bool = False) -> list[Outcome]:
    """Process a batch of files in a worker. A file that hangs or crashes it fails alone.

    This is the task that a runner is given, and it can safely run twice. If the worker dies or its
    GPU fails, each file goes to a new one by itself, and is blamed only when it fails twice so.
    """
    stall_s = max(plan.settings.timeout_s, _TEACHER_STALL_S * bool(plan.labelling))
    load, process = partial(_load, plan, works), partial(_process_batch, plan, works)
    try:
        outcomes = workers.get().call(load, process, stall_s)
    except (WorkFailedError, DeviceError) as error:
        if not is_last_try:
            return [process_tracks(plan, [work], len(works) == 1)[0] for work in works]
        if isinstance(error, DeviceError):
            raise
        outcomes = [Outcome(work.row.failed(str(error))) for work in works]
    for work, outcome in zip(works, outcomes, strict=True):
        if not outcome.sound and work.file.listed.version != (0, 0):  # it was there when listed
            work.file.check_mounted()
    return outcomes


class _Models:
    """The models of a worker process, each loaded once, on its first use."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._miners: dict[str, tuple[LoadedMiner, tuple[str, ...]]] = {}
        self._teacher: LoadedTeacher | None = None
        self.held_out = SongIndex.load(plan.held_out) if plan.held_out else None

    @cached_property
    def _device(self) -> str:
        """This worker's device. It is chosen late, as counting the GPUs imports torch."""
        return self._plan.placement.device_here(self._plan.workspace.root)

    def teacher(self) -> LoadedTeacher:
        """Return the plan's teacher."""
        assert self._plan.labelling
        self._teacher = self._teacher or self._plan.labelling.teacher.load(self._device)
        return self._teacher

    def miner(self, miner_id: str) -> tuple[LoadedMiner, tuple[str, ...]]:
        """Return one of the plan's miners, and its sources."""
        if miner_id not in self._miners:
            miner = self._plan.miners[miner_id]
            self._miners[miner_id] = miner.load(self._device), miner.sources
        return self._miners[miner_id]


_kept: dict[object, _Models] = {}


def _models_of(plan: Plan) -> _Models:
    """Return this process's models, which are kept from file to file until a plan names others."""
    teacher = plan.labelling and (plan.labelling.teacher_id, repr(plan.labelling.teacher))
    key = repr(plan.miners), teacher, plan.held_out_id, plan.placement
    if key not in _kept:
        _kept.clear()
        _kept[key] = _Models(plan)
    return _kept[key]


def _load(plan: Plan, works: Sequence[Work], _: Heartbeat) -> None:
    """Load the miners and the teacher that `works` need into this worker.

    It comes before a track is read, so that a failure to load is not put down to the track.
    """
    if not plan.workspace.root.is_dir():
        raise TacetError(
            f"The workspace {plan.workspace.root} is absent on {platform.node()}: every worker "
            "needs it, and the collections, under the same paths."
        )
    models, teacher_id = _models_of(plan), plan.labelling and plan.labelling.teacher_id
    for work in works:
        for miner_id in work.miner_ids:
            if not (work.stems and miner_id == teacher_id):  # the teacher gives its own curves
                models.miner(miner_id)
        if work.stems:
            models.teacher()


def _process_batch(plan: Plan, works: Sequence[Work], heartbeat: Heartbeat) -> list[Outcome]:
    """Read each file, have the models that are due hear it, and store what they make of it.

    While the models hear one track, a thread reads the next and another stores the one before, so
    that a GPU waits for neither.
    """
    with ExitStack() as held, ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
        tracks = [held.enter_context(closing(_TrackPass(plan, work, heartbeat))) for work in works]
        reading, storing = reader.submit(tracks[0].read), list[Future[None]]()
        for track, following in zip_longest(tracks, tracks[1:]):
            reading.result()
            if following:
                reading = reader.submit(following.read)
            track.hear()
            if storing:
                storing[-1].result()
            storing.append(writer.submit(track.store))
        storing[-1].result()
    return [track.outcome for track in tracks]


class _TrackPass:
    """One track on its way through a worker: `read`, then `hear`, then `store`."""

    def __init__(self, plan: Plan, work: Work, heartbeat: Heartbeat) -> None:
        self.outcome = Outcome(work.row)
        self._plan, self._work, self._heartbeat, self._held = plan, work, heartbeat, ExitStack()
        self._models, self._store = _models_of(plan), MeasureStore.of(plan.workspace)
        self._folder = plan.stems.aside / uuid.uuid4().hex if work.stems else None
        """Where its pseudo-stems are written, while they are due."""
        self._miner_ids, self._heard = list(work.miner_ids), dict[str, Curves]()

    @property
    def _id(self) -> str:
        """The track's `track_id`."""
        return self.outcome.track.track_id

    def close(self) -> None:
        """Delete the track's temporary files."""
        self._held.close()

    def read(self) -> None:
        """Prepare the track for the models. If the file is at fault, its outcome says why."""
        try:
            with ExitStack() as lent:  # leaving it checks that the file has not changed
                self._read(lent)
        except Exception as error:
            reason = error.reason if isinstance(error, AudioError) else failure_reason(error)
            is_other_file = reason == CHANGED and not self._work.track
            row = Track.of(self._work.file) if is_other_file else self.outcome.track
            self.outcome, self._folder, self._miner_ids = Outcome(row.failed(reason)), None, []

    def _read(self, lent: ExitStack) -> None:
        """Fetch, identify, decode and measure the file, as far as what is due needs that."""
        plan, work, path = self._plan, self._work, None
        if not work.track:
            self._identify(path := lent.enter_context(work.file.local_copy(self._heartbeat)))
        key = self._id
        self._miner_ids = [m for m in work.miner_ids if plan.curves(m).lacks(key)]
        if not (self._folder and plan.wants_stems(self._miner_ids) and plan.stems.lacks(key)):
            self._folder = None
        if stored := self._store.load(key):
            self._compare(stored)
            if not (self._miner_ids or self._folder or work.stretches):
                return
        path = path or lent.enter_context(work.file.local_copy(self._heartbeat))
        self._audio = audio = self._held.enter_context(closing(DecodedTrack()))
        decoded = self._copy(path, self._folder) if self._folder else path
        audio.fill(decode_file(decoded, plan.settings.max_track_s, self._heartbeat))
        if not len(audio.mono):
            raise AudioError(path, "it holds no audio that can be decoded")
        if any(len(audio.stereo) < stretch.stop for stretch in work.stretches):
            raise AudioError(path, "it decodes to less audio than when it was analysed")
        if not stored:
            levels, peak = level_db(audio.power), audio.peak.clip(min=1)
            series = levels.astype(np.float32), peak.astype(np.float32)
            fingerprint = track_fingerprint(audio.mono_blocks(self._heartbeat))
            self._compare(Measures(len(audio.stereo), *series, fingerprint))

    def _identify(self, path: Path) -> None:
        """Put the file's id and tags in its row. A file that is not audio is named by its bytes."""
        row = self.outcome.track
        try:
            identity = identify(path, self._plan.settings.max_track_s, self._heartbeat)
        except AudioError:
            self.outcome.track = replace(row, track_id=id_of_bytes(path) or row.track_id)
            raise
        self.outcome.track = replace(row, **vars(identity))

    def _compare(self, measures: Measures) -> None:
        """Look for the held-out songs in the track, and give up the work that this rules out."""
        index, fingerprint = self._models.held_out, measures.fingerprint
        song = index.match_track(fingerprint) if index else None
        sound = Sound(measures.n_samples, self._plan.held_out_id, song, sketch(fingerprint))
        self._measures, self.outcome.sound = measures, sound
        self._miner_ids = [] if song else self._miner_ids
        self._folder = self._folder if can_be_labelled(sound) else None

    def _copy(self, path: Path, folder: Path) -> Path:
        """Copy the file into its pseudo-stems' folder, and check that the copy is still this track.

        Readers will subtract the stems from the copy, so it is the one to decode.
        """
        self._held.callback(shutil.rmtree, folder, ignore_errors=True)
        copy = folder / f"{MIXTURE}{path.suffix.lower() or '.audio'}"
        try:
            with replacing(copy) as partial_copy:
                shutil.copyfile(path, partial_copy)
        except OSError as error:
            if error.filename != str(path):
                raise
            raise AudioError(path, str(error.strerror).lower()) from error
        identity = identify(copy, self._plan.settings.max_track_s, self._heartbeat)
        if identity.track_id != self._id:
            raise AudioError(path, CHANGED)
        return copy

    def hear(self) -> None:
        """Run the teacher and the miners that are due on this track."""
        if self._folder:
            self.outcome.labelled = self._try("teacher", self._plan.stems, self._teach)
        for miner_id in self._miner_ids:
            if miner_id not in self._heard:
                self._try("miner", self._plan.curves(miner_id), partial(self._mine, miner_id))
        self.outcome.mined = not self._heard.keys().isdisjoint(self._miner_ids)

    def store(self) -> None:
        """Store the track's measures, pseudo-stems, silent stretches and curves, and close it."""
        plan, key, outcome, stretches = self._plan, self._id, self.outcome, self._work.stretches
        with self._held:
            if not outcome.sound:
                return
            note_in_journal(plan.workspace, outcome.track)
            if not self._store.has(key):
                n_samples = np.array([self._measures.n_samples])
                self._store.save(key, self._measures._asdict() | {"n_samples": n_samples})
            if self._folder and outcome.labelled:
                outcome.n_bytes = self._writer.save(self._folder)
                plan.stems.put(key, self._folder)
            if plan.mining and outcome.mined:
                curves = {m: self._heard.get(m) or plan.curves(m).arrays(key) for m in plan.miners}
                if all(curves.values()):
                    activity = plan.mining.activity(key, self._measures, None, curves)
                    stretches = plan.mining.mined(activity).stretches
            outcome.n_bytes += sum(map(self._cut, stretches))
            for miner_id, own in self._heard.items():
                plan.curves(miner_id).save(key, own)

    def _try(self, role: str, store: Store, hear: Callable[[DecodedTrack], None]) -> bool:
        """Have a model hear the track, and say whether it could. A failure goes into its `store`.

        An output that is not finite may be the track's fault or the model's. So the model is tried
        on plain noise, and the job stops if that fails too.
        """
        try:
            hear(self._audio)
        except NotFiniteError:
            noise = np.random.default_rng(0).normal(0, 0.1, (CHANNELS, 3 * SAMPLE_RATE))
            with closing(DecodedTrack()) as probe:
                probe.fill([noise.astype(np.float32)])
                try:
                    hear(probe)
                except NotFiniteError:
                    raise DataError(
                        f"The {role}'s output is not finite, even for plain noise: its weights are "
                        "damaged or its training diverged. Give another model. The catalog is "
                        "unchanged."
                    ) from None
            store.fail(self._id, f"the {role}'s output for it is not finite")
        except Exception as error:
            store.fail(self._id, failure_reason(error))
        else:
            return True
        return False

    def _mine(self, miner_id: str, audio: DecodedTrack) -> None:
        """Run a miner on `audio`. If that is the track itself, keep its curves to be stored."""
        miner, sources = self._models.miner(miner_id)
        [curves] = curves_of(miner, [audio], self._heartbeat)
        if not np.isfinite(curves).all():
            raise NotFiniteError
        if audio is self._audio:
            self._heard[miner_id] = dict(zip(sources, curves, strict=True))

    def _teach(self, audio: DecodedTrack) -> None:
        """Run the teacher on `audio`, and hold its estimates in a `StemWriter`.

        The teacher's curves of the track are kept too: it may be the miner, now or later.
        """
        labelling = self._plan.labelling
        assert labelling
        teacher, curves, n_samples = self._models.teacher(), dict[str, Series](), len(audio.stereo)
        n_segments = max(1, n_samples // to_samples(labelling.settings.segment_s))
        writer = StemWriter(audio, teacher.sources, labelling.settings.format, self._heartbeat)
        self._writer = self._held.enter_context(closing(writer))
        length = -(-n_samples // n_segments)
        labels = teacher.label(audio.stereo, length, self._heartbeat, curves.update)
        try:
            for stems, confidence in labels:
                writer.add(stems, confidence)
        finally:
            if isinstance(labels, Generator):  # its thread must end before the model is used again
                labels.close()
        is_stored = self._plan.curves(labelling.teacher_id).has(self._id)
        if curves and audio is self._audio and not is_stored:
            self._heard[labelling.teacher_id] = {s: fitted(c, audio) for s, c in curves.items()}

    def _cut(self, stretch: Stretch) -> int:
        """Write a stretch of the original as FLAC, unless it exists. Return the bytes written."""

        def blocks() -> Iterator[Audio]:
            """Yield the stretch's audio, turned down so that it does not clip."""
            for block in self._audio.original.blocks(stretch.start, stretch.stop):
                self._heartbeat()
                yield block * np.float32(stretch.gain)

        if (path := self._plan.workspace.root / stretch.path).exists():
            return 0
        write_audio(path, blocks(), SAMPLE_RATE, Encoding("flac"))
        return path.stat().st_size
