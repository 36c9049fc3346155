"""The remix step under `auto`: it is taken for the sources that leak on the validation songs."""

import json

import pytest
import torch

from benchmarks.common import settings_of
from benchmarks.remix_songs import TruePool
from datasets_catalog.base.errors import DataError
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.train.data.batches import Bands, Waveforms
from separator.train.data.sampler import Material
from separator.train.objectives.leakage import LeakageProbe, leakage, leaking
from separator.train.trainer import prepare
from tacet_training.loop import fit
from tacet_training.optimization import Learner
from tests import bands

TINY = ("batch_size=1", "extract_s=0.25", "remix.excerpt_s=0.25", "band_masker.channels=[4,8,16]")
TINY += ("steps=24", "validations=1", "average_decay=0")
MINED = ("drums", "bass", "vocals")


class PowerCutError(Exception):
    pass


@pytest.fixture(scope="module")
def songs(tmp_path_factory):
    """A song with every source, and one without a singer."""
    folder = tmp_path_factory.mktemp("leakage")
    bands.write_song(folder / "songs/a", 1, 3, [])
    bands.write_song(folder / "songs/b", 2, 3, [("vocals", 0, 3)])
    return SongCache(folder / "cache").load(find_songs(folder / "songs", DEFAULT_SOURCES))


@pytest.fixture
def train(songs, tmp_path, monkeypatch):
    """Train a model that starts with a liking for one source, and give it with its outcome."""
    monkeypatch.setattr("separator.train.objectives.separation._PROBE_EVERY", 6)
    changes = [*(f"separator.{each}" for each in TINY), "compute.checkpoint_every_s=1e-6"]
    settings = settings_of("cpu", changes)

    def train(name, liked, remixed=MINED, valid=songs[:1]):
        pools = {source: TruePool(songs, DEFAULT_SOURCES.index(source)) for source in remixed}
        model, objective = prepare(Material(songs[:1], (), pools), valid, settings.separator)
        model.network.masks.presence[1].bias.data[DEFAULT_SOURCES.index(liked)] += 6
        own = settings.separator, settings.compute
        return model, fit(objective.trained, objective, *own, tmp_path / name, "key")

    return train


def test_the_leakage_of_a_case_worked_out_on_paper():
    targets = torch.tensor([[3.0, 0.0], [0.0, 1.0]]).reshape(1, 2, 1, 2)

    def halves(mixture):
        return torch.stack([mixture / 2] * 2, 1)

    # Each estimate takes 5 of the mixture's energy of 10, where the sources have 9 and 1.
    assert leakage(halves, {"targets": targets})[0].tolist() == pytest.approx([-0.4, 0.4])
    assert not leakage(lambda _: targets, {"targets": targets}).any()


def test_band_sums_and_waveforms_give_the_same_leakage(songs):
    plain = ("pitch_semitones=0", "tempo=0")
    own = settings_of("cpu", [f"separator.augment.{each}" for each in plain]).separator
    model, objective = prepare(Material(songs), [], own)
    with torch.no_grad():
        of_bands = LeakageProbe(songs, own, Bands).measure(objective.trained, 5)
        of_waveforms = LeakageProbe(songs, own, Waveforms).measure(model, 32)
    assert of_bands == pytest.approx(of_waveforms, abs=0.03)  # the edges differ
    assert max(of_bands.values()) > 0.1


@pytest.mark.parametrize(
    ("leakages", "expected"),
    [
        ({"drums": 0.1, "bass": 0.01, "other": -0.2, "vocals": 0.09}, ["drums", "vocals"]),
        ({"drums": 0.1, "bass": -0.3, "other": 0.15, "vocals": 0.05}, []),
        ({"drums": 0.2, "other": 0.1}, ["drums"]),
        ({}, []),
    ],
)
def test_a_source_must_leak_clearly_more_than_those_without_excerpts(leakages, expected):
    assert leaking(leakages, MINED) == expected


def test_steps_for_a_source_that_leaks_take_the_place_of_supervised_ones(train, tmp_path):
    _, outcome = train("remix", liked="vocals")
    assert outcome.updates.keys() == {"supervised", "remix/vocals"}
    assert sum(outcome.updates.values()) == 24
    curves = json.loads((tmp_path / "remix/curves.json").read_text())["curves"]
    assert curves["probe/vocals"][0][1] > 0.3


@pytest.mark.parametrize(("probability", "terms"), [("Auto", ("main", 1)), ("0.5", ("remix", 0.1))])
def test_only_auto_takes_the_step_at_full_strength(songs, probability, terms):
    own = settings_of("cpu", [f"separator.remix.probability={probability}"]).separator
    objective = prepare(Material(songs, (), {"bass": TruePool(songs, 1)}), songs, own)[1]
    update = objective.remixed("bass", 0, range(1))
    assert (update.optimizer, update.rate_factor) == terms
    assert set(objective.optimizers) == {"main", update.optimizer}


def test_a_run_in_which_no_mined_source_leaks_equals_its_control(train):
    (remix, _), (control, _) = train("remix", liked="other"), train("control", "other", ())
    torch.testing.assert_close(remix.state_dict(), control.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("cut_at", [12, 15])
def test_a_run_resumes_to_the_same_weights(train, monkeypatch, cut_at):
    whole, learn, cuts = train("whole", liked="vocals")[0], Learner.learn, [cut_at]

    def learn_and_fail_once(self, update, step):
        if step in cuts:
            raise PowerCutError(cuts.pop())
        return learn(self, update, step)

    monkeypatch.setattr(Learner, "learn", learn_and_fail_once)
    with pytest.raises(PowerCutError):
        train("cut", liked="vocals")
    resumed = train("cut", liked="vocals")[0]
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_source_that_no_validation_song_has_is_not_remixed(train, songs, caplog):
    _, outcome = train("remix", liked="vocals", valid=songs[1:])
    assert outcome.updates == {"supervised": 24}
    assert caplog.text.count("No validation song has audible vocals") == 1
    with pytest.raises(DataError, match="needs validation songs"):
        train("blind", liked="vocals", valid=[])
