"""Why a track gave no excerpt of a source, judged from the miner's curves."""

import math
from collections.abc import Iterator, Mapping
from itertools import product

import pandas as pd
from scipy.ndimage import minimum_filter1d

from datasets_catalog.audio.volume import HOP_S, QUIET_DB
from datasets_catalog.base.errors import MissingStageError
from datasets_catalog.base.units import Seconds
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.activity import Activity, known_sources, read_part, window_level_db
from datasets_catalog.catalog.tables import part_paths
from datasets_catalog.catalog.tracks import DUPLICATE, MISSING, OK, TEST_OVERLAP, TOO_SHORT

PLAYS, SHORT_RESTS, NEAR_THRESHOLD = "plays_throughout", "rests_too_short", "near_threshold"
REJECTED, NOT_MINED, NO_SOUND = "rejected", "not_mined", "no_sound"
OF_TRACKS = ("track_id", "collection", "path", "duration_s")
_SHORTEST_REST_S = 1.0  # a shorter gap is a breath, or lies between two beats


def mining_criteria(workspace: Workspace) -> tuple[Mapping[str, float], Seconds]:
    """Return the thresholds by source and the excerpts' length that `extract` last ran with."""
    if not (record := workspace.record("extract")):
        raise MissingStageError(f"{workspace.root} is not a workspace that `tacet extract` mined.")
    return record["inputs"]["the thresholds"], record["inputs"]["extraction.excerpt_s"]


def coverage_table(
    workspace: Workspace, tracks: pd.DataFrame, mined_s: Mapping[tuple[str, str], Seconds]
) -> pd.DataFrame:
    """Build the table of `Catalog.coverage` for these rows of `tracks`.

    `mined_s` is by track id and source, for those that have runs. It is 0 if all are rejected.
    """
    criteria, folder = mining_criteria(workspace), workspace.catalog / "activity"
    tracks = tracks[~tracks["status"].isin([DUPLICATE, MISSING])]
    ids = set(tracks["track_id"][~tracks["status"].isin([TOO_SHORT, TEST_OVERLAP])])
    activities = (each for path in part_paths(folder) for each in read_part(path, ids))
    heard = {
        each.track_id: dict(_reasons(each, *criteria)) for each in activities if not each.overlaps
    }
    rows = []
    for (key, *track, status), source in product(tracks.values, known_sources(folder)):
        unheard = math.nan, NOT_MINED if status == OK else status
        p_best, reason = heard.get(key, {}).get(source, unheard)
        if (key, source) in mined_s:
            reason = None if mined_s[key, source] else REJECTED
        rows.append([key, *track, source, mined_s.get((key, source), 0.0), p_best, reason])
    return pd.DataFrame(rows, columns=[*OF_TRACKS, "source", "mined_s", "p_best", "reason"])


def _reasons(
    activity: Activity, thresholds: Mapping[str, float], excerpt_s: Seconds
) -> Iterator[tuple[str, tuple[float, str | None]]]:
    """Yield each source of a track, with its `p_best` and the reason in case it has no run.

    A curve comes near its threshold from half of it on. For the usual threshold, which is close
    to 1, that is where the miner finds a rest likelier than not.
    """
    has_sound = window_level_db(activity.level_db) >= QUIET_DB
    lengths = [math.ceil(seconds / HOP_S) + 1 for seconds in (excerpt_s, _SHORTEST_REST_S)]
    for source, curve in activity.probabilities.items():
        held = (minimum_filter1d(curve * has_sound, n, mode="constant") for n in lengths)
        p_best, p_briefly = (float(each.max()) for each in held)
        if source not in thresholds:
            reason = NOT_MINED
        elif not has_sound.any():
            reason = NO_SOUND
        elif p_best > thresholds[source] / 2:
            reason = NEAR_THRESHOLD
        else:
            reason = SHORT_RESTS if p_briefly > thresholds[source] / 2 else PLAYS
        yield source, (p_best, reason)
