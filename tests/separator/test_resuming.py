import pytest
import torch

from benchmarks.sizes import SMALL
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator import load_separator
from separator.settings import SeparatorSettings
from separator.train.trainer import train_separator
from tacet_training.optimization import Learner
from tacet_training.settings import ComputeSettings


class PowerCutError(Exception):
    pass


@pytest.fixture(scope="module")
def songs(music, tmp_path_factory):
    found = find_songs(music / "musdb/train", DEFAULT_SOURCES)
    return SongCache(tmp_path_factory.mktemp("cache")).load(found[:1])


@pytest.mark.parametrize("name", ["scnet", "bs_roformer", "mel_roformer"])
def test_a_package_s_model_resumes_to_the_same_weights(name, songs, tmp_path, monkeypatch):
    monkeypatch.setattr("separator.models.wrapped._RECOMPUTED_FROM_DIM", 0)
    dropout = {} if name == "scnet" else {"attn_dropout": 0.1, "ff_dropout": 0.1}
    section = SMALL[name] | {"options": SMALL[name]["options"] | dropout}
    settings = SeparatorSettings(
        model=name, steps=3, batch_size=1, extract_s=0.25, **{name: section}
    )
    compute, learn, steps = (
        ComputeSettings(device="cpu", checkpoint_every_s=1e-6),
        Learner.learn,
        [],
    )

    def train(folder):
        train_separator(songs, [], None, settings, compute, tmp_path / folder, "key")
        return load_separator(tmp_path / folder).state_dict()

    def learn_and_fail_once(self, update, step):
        steps.append(step)
        if steps == [0, 1, 2]:
            raise PowerCutError
        return learn(self, update, step)

    whole = train("whole")
    monkeypatch.setattr(Learner, "learn", learn_and_fail_once)
    with pytest.raises(PowerCutError):
        train("cut")
    torch.testing.assert_close(train("cut"), whole, rtol=0, atol=0)
    assert steps == [0, 1, 2, 2]
