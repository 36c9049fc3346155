import numpy as np
import pytest
import torch

from benchmarks.sizes import SMALL
from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import SongCache
from separator.settings import SeparatorSettings
from separator.train.data.pseudo_stems import PseudoSong, source_groups
from separator.train.data.sampler import Material, Sampler
from separator.train.trainer import prepare
from tests import bands

FOUR, TWO = ("drums", "bass", "other", "vocals"), ("vocals", "accompaniment")


@pytest.fixture(scope="module")
def songs(tmp_path_factory):
    """A labelled song, and a track of 12 s with two pseudo-stems."""
    folder = tmp_path_factory.mktemp("student")
    bands.write_song(folder / "labelled/a", 1)
    bands.write_song(folder / "taught/b", 2, 12)
    cache = SongCache(folder / "cache")
    [track] = cache.load(find_songs(folder / "taught", TWO))
    return cache.load(find_songs(folder / "labelled", FOUR)), track


@pytest.fixture(autouse=True)
def _only_intact_examples(monkeypatch):
    monkeypatch.setattr("separator.train.data.pseudo_stems._INTACT_CHANCE", 1)


def settings_with():
    return SeparatorSettings(**SMALL, batch_size=40, extract_s=0.5)


def test_sources_are_grouped_by_name():
    assert source_groups(TWO, FOUR) == [((0,), (3,)), ((1,), (0, 1, 2))]
    assert source_groups(FOUR[::-1], FOUR) == [((3 - i,), (i,)) for i in range(4)]
    with pytest.raises(UsageError, match="cannot teach"):
        source_groups(("piano", "no_piano"), FOUR)


def test_only_the_sum_of_what_the_teacher_cannot_tell_apart_is_judged(songs):
    train, track = songs
    settings = settings_with()
    objective = prepare(Material(train, [PseudoSong(track, (1,) * 12)]), [], settings)[1]
    [update] = objective.updates(0, range(2))
    rest, vocals = update.batch["targets"][:, 0], update.batch["targets"][:, 3]

    def loss(*estimates):
        return objective.loss(lambda _: torch.stack(estimates, 1), update).mean().item()

    assert loss(0.5 * rest, -rest, 1.5 * rest, vocals) < 1e-7
    assert loss(rest, 0 * rest, vocals, 0 * rest) > 1e-3


def test_confidence_weighs_the_draws(songs):
    train, track = songs
    pseudo = [PseudoSong(track, (0.25,) * 7 + (1,) * 5)]
    settings = settings_with()
    sampler = Sampler(Material(train, pseudo), FOUR, settings, 0.5)
    starts = [
        e.targets[0].start_s for step in range(10) for e in sampler.supervised(step, range(40))
    ]
    # Starts lie in the first 11 seconds, and 7 of those are unsure.
    assert np.mean(np.array(starts) < 7) == pytest.approx(0.33, abs=0.08)


def test_tracks_with_no_usable_stretch_are_explained(songs):
    with pytest.raises(DataError, match="label more"):
        material = Material(songs[0], [PseudoSong(songs[1], (1, np.nan) * 6)])
        Sampler(material, FOUR, settings_with(), 0.5)
