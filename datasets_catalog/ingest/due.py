"""Step 1 of a job: list what is due, from the collections' files and what the workspace holds."""

import json
import logging
import os
import platform
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import TypeVar

from datasets_catalog.audio.listing import suffix_of
from datasets_catalog.audio.twins import recordings
from datasets_catalog.base.files import digest, free_bytes, naming_full_disk, size_text
from datasets_catalog.base.units import SAMPLE_RATE, Seconds
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.activity import ids_by_part
from datasets_catalog.catalog.stores import MeasureStore, Sound, read_sounds
from datasets_catalog.catalog.tracks import FAILED, MISSING, OK, Track, mark_duplicates, read_tracks
from datasets_catalog.ingest.excerpts import Stretch
from datasets_catalog.ingest.plan import Plan
from datasets_catalog.ingest.settings import LabellingSettings
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from datasets_catalog.unlabeled.collection import CHANGED, ListedFile
from datasets_catalog.unlabeled.scan import FoundFile, Listing

log = logging.getLogger(__name__)
T = TypeVar("T")

JOURNAL = "cache/journal"
SHORTEST_S = 1.0
"""A shorter track is not labelled."""
_STEM_BYTES_PER_S = {"ogg": 15_000, "flac": 70_000}
_FILE_BYTES_PER_S = {".wav": 176_400, ".aif": 176_400, ".aiff": 176_400, ".flac": 100_000}
_LOSSY_BYTES_PER_S = 16_000
_UNMEASURED_SHARE = 0.25  # of the room: a file at 32 kbit/s lasts four times as long as guessed


@dataclass(frozen=True)
class Work:
    """A file, and the most that is to be done with it. What the stores have is passed over."""

    file: FoundFile
    track: Track | None
    """Its row, if it has been identified."""
    miner_ids: tuple[str, ...] = ()
    stems: bool = False
    stretches: Sequence[Stretch] = ()
    """Audio to cut although no miner is due, as after a new threshold."""

    @property
    def row(self) -> Track:
        """Its row, or one made from its listing if it has not been identified."""
        return self.track or Track.of(self.file)


@dataclass
class Outcome:
    """What came of one `Work`."""

    track: Track
    """It is `failed` if the file is at fault. A model's failure is in that model's store."""
    sound: Sound | None = None
    mined: bool = False
    labelled: bool = False
    n_bytes: int = 0
    """The size of the audio that was written."""


def can_be_labelled(sound: Sound) -> bool:
    """Say whether a track is long enough to label, and holds no test or validation song."""
    return not sound.overlaps and sound.n_samples >= SHORTEST_S * SAMPLE_RATE


def note_in_journal(workspace: Workspace, track: Track) -> None:
    """Keep a file's row until its job ends, so that a kill does not make it unknown again."""
    path = workspace.root / JOURNAL / "identities" / f"{platform.node()}-{os.getpid()}.jsonl"
    with naming_full_disk(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a", encoding="utf-8") as file:
            file.write(f"\n{json.dumps(asdict(track))}")


def read_journal(workspace: Workspace) -> Iterator[Track]:
    """Yield the rows of the files that unfinished jobs have identified."""
    for path in (workspace.root / JOURNAL).glob("identities/*.jsonl"):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError, TypeError):  # a line that a kill has cut short
                yield Track(**json.loads(line))


class Inventory:
    """What is known of each file of the collections during one job.

    Here a row is `failed` only if its file is at fault: what one model cannot do, another may.
    """

    def __init__(self, plan: Plan, listing: Listing, retry_failed: bool = False) -> None:
        """Read what earlier jobs have stored, and keep the rows of the unchanged files."""
        self.plan, self.listing, workspace = plan, listing, plan.workspace
        self.published = read_tracks(workspace)
        self.before = {path: track.without_step_failure() for path, track in self.published.items()}
        unlisted = {  # the known files in folders that cannot be listed count as unchanged
            path: FoundFile(*lender, ListedFile(path, track.size_bytes, track.mtime_ns, track.etag))
            for path, track in (self.before.items() if listing.unreadable else ())
            if (lender := listing.out_of_reach(path)) and track.status != MISSING
        }
        self.files = files = listing | unlisted if unlisted else listing
        self.kept = self._unchanged(retry_failed)
        known = {t.path: t for t in read_journal(workspace) if t.describes(files.get(t.path))}
        known |= self.kept
        self.tracks = {p: t.changed(collection=files[p].collection) for p, t in known.items()}
        """By path, for the files that have been identified."""
        self.sounds = read_sounds(workspace)
        parts = ids_by_part(workspace, plan.mining.basis) if plan.mining else []
        self.mined_ids = {key for ids in parts for key in ids}
        """The tracks whose rows of `activity` still hold."""
        self.outcomes: list[Outcome] = []
        self.unreached: set[str] = set()
        """The tracks that lack a result because their folder cannot be listed."""
        self._stem_bytes: dict[str, int] = {}

    def _unchanged(self, retry_failed: bool) -> dict[str, Track]:
        """Return the rows that still hold. Copies fail with their original, and retry with it."""
        same = {path: t for path, t in self.before.items() if t.describes(self.files.get(path))}
        failed = (track for track in self.before.values() if track.status == FAILED)
        retried = {track.track_id for track in failed if retry_failed or track.path not in same}
        return {p: t for p, t in same.items() if t.status != FAILED or t.track_id not in retried}

    def originals(self) -> dict[str, Track]:
        """Mark the duplicates, and return by id one row for each track whose file can be read."""
        self.tracks = mark_duplicates(self.tracks.values(), self.before)
        return {track.track_id: track for track in self.tracks.values() if track.status == OK}

    def sound(self, track_id: str) -> Sound | None:
        """Return the track's `Sound`, if it has been compared with today's held-out songs."""
        sound = self.sounds.get(track_id)
        return sound if sound and sound.held_out_id == self.plan.held_out_id else None

    def stem_bytes(self, track_id: str) -> int:
        """Return the size of the track's pseudo-stems, or 0 if they are not stored whole."""
        if track_id not in self._stem_bytes:
            self._stem_bytes[track_id] = self.plan.stems.n_bytes(track_id)
        return self._stem_bytes[track_id]

    def labelled(self) -> dict[Track, int]:
        """Return the tracks that `segments` may take, with the sizes of their pseudo-stems."""
        usable = (t for k, t in self.originals().items() if (s := self.sound(k)) and not s.overlaps)
        return {track: size for track in usable if (size := self.stem_bytes(track.track_id))}

    def due(self) -> list[Work]:
        """List each file that has not been identified, and each track that lacks a result."""
        plan = self.plan
        new = (file for path, file in self.files.items() if path not in self.tracks)
        works = [Work(file, None, tuple(plan.miners), bool(plan.labelling)) for file in new]
        return works + [work for t in self.originals().values() if (work := self._due_on(t))]

    def _due_on(self, track: Track) -> Work | None:
        """Return the work that an identified track still needs, if it needs any."""
        plan, key, sound = self.plan, track.track_id, self.sound(track.track_id)
        is_unmined = plan.mining and key not in self.mined_ids
        miners = plan.miners if is_unmined and not (sound and sound.overlaps) else ()
        miner_ids = tuple(m for m in miners if plan.curves(m).lacks(key))
        stems = plan.wants_stems(miner_ids) and (not sound or can_be_labelled(sound))
        stems = stems and not (self.stem_bytes(key) or plan.stems.failure(key))
        is_measured = sound and (not is_unmined or MeasureStore.of(plan.workspace).has(key))
        is_due = miner_ids or stems or not is_measured
        return Work(self.files[track.path], track, miner_ids, stems) if is_due else None

    def add(self, outcomes: Iterable[Outcome], are_needed: bool = False) -> None:
        """Update the tracks' rows and fingerprints with the workers' outcomes.

        If the outcomes `are_needed` by the tables, a file that is out of reach fails too.
        """
        reasons: dict[str, str] = {}
        for outcome in outcomes:
            self.outcomes.append(outcome)
            track, key, path = outcome.track, outcome.track.track_id, outcome.track.path
            if outcome.sound:
                recording_id = self.sounds[key].recording_id if key in self.sounds else None
                self.sounds[key] = outcome.sound._replace(recording_id=recording_id)
                self._stem_bytes.pop(key, None)
                self.tracks[path] = track
            elif path not in self.tracks:
                if path in self.before and key == self.files[path].stamp:
                    # It could not be opened, so `prune` must not take its track for replaced.
                    track = replace(track, track_id=self.before[path].track_id)
                self.tracks[path] = _failed(track, track.error or "")
            elif path in self.listing or are_needed:
                reasons[key] = (track.error or "") if path in self.listing else CHANGED
            else:
                self.unreached.add(key)
        for path, track in self.tracks.items() if reasons else ():  # copies fail alike
            if track.track_id in reasons:
                self.tracks[path] = _failed(track, reasons[track.track_id])

    def find_recordings(self) -> None:
        """Give each track a `recording_id`, which it shares with those that sound the same."""
        sketches = {key: sound.sketch for key, sound in self.sounds.items()}
        known = {key: name for key, sound in self.sounds.items() if (name := sound.recording_id)}
        fingerprint = MeasureStore.of(self.plan.workspace).fingerprint
        for key, name in recordings(sketches, known, fingerprint).items():
            if name != known.get(key):
                self.sounds[key] = self.sounds[key]._replace(recording_id=name)


def _failed(track: Track, reason: str) -> Track:
    """Mark a row as failed. If the file was only away or being written, no listing matches it."""
    track = track.failed(reason)
    return replace(track, mtime_ns=0, etag=None) if reason == CHANGED else track


def stem_bytes(
    size_bytes: float, duration_s: Seconds, n_sources: int, settings: LabellingSettings
) -> float:
    """Estimate the disk that labelling such files takes: their copies, and all stems but one."""
    return size_bytes + duration_s * (n_sources - 1) * _STEM_BYTES_PER_S[settings.format]


def waves(inventory: Inventory, works: Iterable[Work]) -> Iterator[list[Work]]:
    """Yield `works` in groups whose pseudo-stems should fit, until the disk limit is filled.

    Sizes are guessed from the files' own, for the usual sources. Process each group before taking
    the next, since the true sizes correct the guess.
    """
    assert inventory.plan.labelling
    settings, folder = inventory.plan.labelling.settings, inventory.plan.workspace.pseudo_stems

    def guess(file: FoundFile | Track) -> float:
        """Estimate the bytes of a file's pseudo-stems from its size and its suffix."""
        rate = _FILE_BYTES_PER_S.get(suffix_of(file.path), _LOSSY_BYTES_PER_S)
        return stem_bytes(file.size_bytes, file.size_bytes / rate, len(DEFAULT_SOURCES), settings)

    # In an order that looks random, so that what fits is a fair sample of every collection.
    waiting = {w.file.path: w for w in sorted(works, key=lambda work: digest(work.file.path))}
    kept_free, is_first = min(max(0.1 * free_bytes(folder), 2e8), 2e10), True
    while waiting:
        used = sum((stored := inventory.labelled()).values())
        factor = used / sum(map(guess, stored)) if stored else 1
        sizes = {path: factor * guess(work.file) for path, work in waiting.items()}
        limit = settings.max_disk_gb * 1e9 or used + max(0, free_bytes(folder) - kept_free)
        if is_first:
            needed, is_first = size_text(used + sum(sizes.values())), False
            log.info(
                "Pseudo-stems will take about %s, of the %s allowed.", needed, size_text(limit)
            )
        chosen = _fitting(sizes, limit - used)
        if not stored:
            chosen = _fitting(sizes, _UNMEASURED_SHARE * limit) or chosen[:1]
        if not chosen:
            return
        yield [waiting.pop(path) for path in chosen]


def within_limit(sizes: Mapping[str, int], settings: LabellingSettings) -> list[str]:
    """Choose the ids of the tracks whose pseudo-stems fit the disk limit, in order of id."""
    return _fitting(dict(sorted(sizes.items())), settings.max_disk_gb * 1e9 or float("inf"))


def _fitting(sizes: Mapping[T, float], room: float) -> list[T]:
    """Take the keys in turn, and pass over each one whose size does not fit into what is left."""
    chosen = []
    for key, n_bytes in sizes.items():
        if n_bytes <= room:
            chosen.append(key)
            room -= n_bytes
    return chosen
