"""Each track's measures, curves and pseudo-stems, from which the tables are built.

A result appears whole or not at all, under a name that decides its content. So the stores are also
the record of what is done, whichever job did it and however that job ended.
"""

import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from datasets_catalog.base.errors import FormatError
from datasets_catalog.base.files import PARTIAL_SUFFIX, check_format, replacing, write_text
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.pseudo_stems import whole_record
from datasets_catalog.catalog.tables import part_path, read_table, write_table

FORMAT_VERSION = 1
METHOD = 1
"""The way in which audio becomes measures and curves. Raise it with any change to their values:
the stores then have new names, and the next `extract` computes everything again."""

Curves = Mapping[str, NDArray[np.float32]]
"""One miner's curves of one track, by source."""
_SOUNDS = pa.schema(
    {"track_id": pa.string(), "n_samples": pa.int64(), "held_out_id": pa.string()}
    | {"overlaps": pa.string(), "sketch": pa.binary(), "recording_id": pa.string()}
)


class Measures(NamedTuple):
    """What decoding tells of a track, whichever model hears it."""

    n_samples: int
    level_db: NDArray[np.float32]
    peak: NDArray[np.float32]
    fingerprint: NDArray[np.int8]


class Sound(NamedTuple):
    """A track's length, and the songs that it sounds like: a row of `analysis/sounds`."""

    n_samples: int
    held_out_id: str
    """Names the test and validation songs that it was compared with."""
    overlaps: str | None
    """The name of the held-out song that it holds, if any."""
    sketch: bytes
    """A summary of its fingerprint, by which other files of the same recording are found."""
    recording_id: str | None = None
    """None until it has been compared with the other tracks."""


def read_sounds(workspace: Workspace) -> dict[str, Sound]:
    """Read by id the `Sound` of every track that has a fingerprint, also if its file is gone."""
    rows = read_table(workspace.analysis / "sounds", _SOUNDS).to_pydict()
    sounds = zip(rows.pop("track_id"), map(Sound, *rows.values()), strict=True)
    return {key: sound for key, sound in sounds if sound.sketch is not None}


def write_sounds(workspace: Workspace, sounds: Mapping[str, Sound]) -> None:
    """Replace the table that `read_sounds` reads."""
    columns = [[sound[i] for sound in sounds.values()] for i in range(len(Sound._fields))]
    rows = pa.table([list(sounds), *columns], schema=_SOUNDS)
    write_table(part_path(workspace.analysis / "sounds"), rows)


def recording_ids(workspace: Workspace) -> dict[str, str]:
    """Map each track's id to its `recording_id`, also for tracks whose files are gone."""
    rows = read_table(workspace.analysis / "sounds", _SOUNDS, ["track_id", "recording_id"])
    return dict(zip(*rows.drop_null().to_pydict().values(), strict=True))


def _of_method(name: str) -> str:
    """Name a store's folder so that what another `METHOD` computed is not found in it."""
    return name if METHOD == 1 else f"{name}-{METHOD}"


@dataclass(frozen=True)
class Store:
    """A folder that holds, for each track, a result or the reason why there is none."""

    folder: Path
    suffix: ClassVar[str] = ".safetensors"

    def path(self, track_id: str) -> Path:
        """Return where the track's result lies, whether or not it exists."""
        return self.folder / track_id[:2] / f"{track_id}{self.suffix}"

    def has(self, track_id: str) -> bool:
        """Say whether the track's result is stored."""
        return self.path(track_id).exists()

    def lacks(self, track_id: str) -> bool:
        """Say whether the store has neither a result nor a failure for the track."""
        return not (self.has(track_id) or self.failure(track_id))

    def entries(self) -> Iterator[tuple[str, Path]]:
        """Yield the track's id and the path of each result and each failure."""
        return ((path.stem, path) for path in self.folder.glob("??/[!.]*"))

    def failure(self, track_id: str) -> str | None:
        """Return why this store's model could not do the track, if it has failed on it."""
        path = self.path(track_id).with_suffix(".failed")
        return path.read_text("utf-8") if path.exists() else None

    def fail(self, track_id: str, reason: str) -> None:
        """Record that this store's model cannot do the track. Another model may be able to."""
        write_text(self.path(track_id).with_suffix(".failed"), reason)

    def forget_failures(self) -> None:
        """Delete the recorded failures, so that those tracks are tried again."""
        for path in self.folder.glob("??/*.failed"):
            path.unlink()

    def save(self, track_id: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Store named arrays as the track's result."""
        whole = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
        with replacing(self.path(track_id)) as partial:
            partial.write_bytes(save(whole, {"format_version": str(FORMAT_VERSION)}))

    def arrays(self, track_id: str) -> dict[str, np.ndarray]:
        """Read the track's arrays by name. There are none if it has no result."""
        path = self.path(track_id)
        try:
            with safe_open(path, "numpy") as file:
                version = (file.metadata() or {}).get("format_version")
                check_format(path, version and int(version), FORMAT_VERSION)
                return {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except FileNotFoundError:
            return {}
        except SafetensorError as error:
            raise FormatError(f"{path} is damaged: delete it, and try again.") from error


class MeasureStore(Store):
    """The `Measures` of each track. They are small, and are kept for good."""

    @classmethod
    def of(cls, workspace: Workspace) -> Self:
        """Open the workspace's store."""
        return cls(workspace.analysis / _of_method("measures"))

    def load(self, track_id: str) -> Measures | None:
        """Read the track's measures, if they are stored."""
        found = self.arrays(track_id)
        return Measures(int(found.pop("n_samples")[0]), **found) if found else None

    def fingerprint(self, track_id: str) -> NDArray[np.int8] | None:
        """Read the track's acoustic fingerprint, if it is stored."""
        return self.arrays(track_id).get("fingerprint")


def curve_store(workspace: Workspace, miner_id: str) -> Store:
    """Open the store of one miner's `Curves`."""
    return Store(workspace.analysis / "curves" / _of_method(miner_id))


class StemStore(Store):
    """One teacher's pseudo-stems: a folder for each track, as `pseudo_stems` describes it."""

    suffix = ""

    @property
    def aside(self) -> Path:
        """The place where a track's folder lies until it is whole."""
        return self.folder / PARTIAL_SUFFIX

    def n_bytes(self, track_id: str) -> int:
        """Return the size of the track's audio, or 0 if its folder is not whole."""
        return record.n_bytes if (record := whole_record(self.path(track_id))) else 0

    def has(self, track_id: str) -> bool:
        """Say whether the track's folder is whole."""
        return bool(self.n_bytes(track_id))

    def put(self, track_id: str, folder: Path) -> None:
        """Move a whole `folder` in, unless a worker with a copy of the file has been quicker."""
        if not self.has(track_id):
            shutil.rmtree(target := self.path(track_id), ignore_errors=True)
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                folder.rename(target)
            except OSError:
                if not self.has(track_id):
                    raise
