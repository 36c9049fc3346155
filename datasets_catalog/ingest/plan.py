"""The plan of one job: its models and settings, small enough to send along with each file."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from datasets_catalog.audio.volume import HOP_S
from datasets_catalog.base.errors import UsageError
from datasets_catalog.base.files import digest, digest_file
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog import stores
from datasets_catalog.catalog.activity import Activity
from datasets_catalog.catalog.stores import Curves, Measures, StemStore, Store
from datasets_catalog.ingest.excerpts import MinedTrack, MiningCriteria
from datasets_catalog.ingest.models import Miner, Teacher
from datasets_catalog.ingest.settings import ExtractionSettings, LabellingSettings
from datasets_catalog.ingest.thresholds import Thresholds, agreed_curve
from datasets_catalog.labelled.sources import REST_SOURCES
from datasets_catalog.workers.devices import Placement

CURVES, STEMS = "curves", "stems"


@dataclass(frozen=True)
class Mining:
    """The miners of a job, and how their curves become `activity`, `runs` and `excerpts`."""

    miners: Mapping[str, Miner]
    """By their identities."""
    detector_id: str
    """The identity of all of them together."""
    held_out_id: str
    offsets: Mapping[str, Mapping[str, float]]
    """For `agreed_curve`, by source: all that any miner knows, mined or not."""
    criteria: MiningCriteria

    @property
    def kind(self) -> str:
        """The miners' kinds as the catalog's `miner` has them, such as "detector+separator"."""
        return "+".join(sorted(miner.kind for miner in self.miners.values()))

    @property
    def basis(self) -> str:
        """A fingerprint of all that a row of `activity` follows from, besides its track."""
        return digest([self.detector_id, self.held_out_id, self.offsets, stores.METHOD])

    def activity(
        self, track_id: str, measures: Measures, overlaps: str | None, curves: Mapping[str, Curves]
    ) -> Activity:
        """Join the miners' curves into a track's row of `activity`; a held-out song gets none."""
        agreed = {
            source: measures.level_db[:0]
            if overlaps
            else agreed_curve({m: c[source] for m, c in curves.items() if source in c}, offsets)
            for source, offsets in self.offsets.items()
        }
        head = track_id, self.detector_id, self.held_out_id, overlaps
        return Activity(*head, measures.n_samples, HOP_S, measures.level_db, measures.peak, agreed)

    def mined(self, activity: Activity) -> MinedTrack:
        """Find a track's silent runs at today's thresholds."""
        return MinedTrack(activity, self.criteria, self.kind)


@dataclass(frozen=True)
class Labelling:
    """The teacher of a job, and how its estimates are stored."""

    teacher: Teacher
    teacher_id: str
    settings: LabellingSettings
    in_passing: bool = False
    """Only keep the stems of the tracks that the teacher hears as a miner, and write no table."""

    def store(self, workspace: Workspace) -> StemStore:
        """Open the store of its pseudo-stems, which is named for all that decides their content."""
        form = [self.settings.segment_s, self.settings.format]
        form += [self.settings.second_view] * (self.settings.second_view != 1)
        return StemStore(workspace.pseudo_stems / f"{self.teacher_id}-{digest(form)[:4]}")


@dataclass(frozen=True)
class Plan:
    """All that a job and its workers need to know, besides the files."""

    workspace: Workspace
    settings: ExtractionSettings
    placement: Placement
    held_out: Path | None
    """The index of the test and validation songs."""
    held_out_id: str
    mining: Mining | None = None
    labelling: Labelling | None = None

    @property
    def miners(self) -> Mapping[str, Miner]:
        """The miners by their identities; none if the job only labels."""
        return self.mining.miners if self.mining else {}

    @property
    def stems(self) -> StemStore:
        """The store of the teacher's pseudo-stems."""
        assert self.labelling
        return self.labelling.store(self.workspace)

    def curves(self, miner_id: str) -> Store:
        """Open the store of one miner's curves."""
        return stores.curve_store(self.workspace, miner_id)

    def wants_stems(self, miner_ids: Collection[str] = ()) -> bool:
        """Say whether to store pseudo-stems for a track on which these miners are still due."""
        labelling = self.labelling
        return bool(labelling and (not labelling.in_passing or labelling.teacher_id in miner_ids))


def mined_sources(sources: tuple[str, ...], settings: ExtractionSettings) -> tuple[str, ...]:
    """Choose which of a miner's `sources` are mined, and refuse settings that name another."""
    if unknown := {*settings.sources, *settings.thresholds} - set(sources):
        raise UsageError(f"{min(unknown)} cannot be mined: the miner knows {', '.join(sources)}.")
    return settings.sources or tuple(name for name in sources if name not in REST_SOURCES)


def make_plan(
    workspace: Workspace,
    settings: ExtractionSettings,
    placement: Placement,
    held_out: Path | None = None,
    miners: tuple[Sequence[Miner], Thresholds] | None = None,
    labelling: Labelling | None = None,
) -> Plan:
    """Plan a job that mines with calibrated `miners`, labels with a teacher, or does both."""
    held_out_id, mining = digest_file(held_out)[:16] if held_out else "", None
    if miners:
        models, calibrated = miners
        chosen = {name: s.threshold for name, s in calibrated.sources.items()} | settings.thresholds
        mined = mined_sources(tuple(calibrated.sources), settings)
        thresholds = {name: p for name, p in chosen.items() if name in mined and p is not None}
        # The identity of one miner is known, and a large model takes seconds to digest.
        ids = [each.identity for each in models] if len(models) > 1 else [calibrated.detector_id]
        mining = Mining(
            dict(zip(ids, models, strict=True)),
            calibrated.detector_id,
            held_out_id,
            {name: source.offsets for name, source in calibrated.sources.items()},
            MiningCriteria(thresholds, settings.excerpt_s, settings.stride_s),
        )
    return Plan(workspace, settings, placement, held_out, held_out_id, mining, labelling)
