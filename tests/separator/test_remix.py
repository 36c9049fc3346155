import numpy as np
import pandas as pd
import pytest
import torch
from tacet_demucs.flows.config.project import Project

from benchmarks.sizes import SMALL
from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.catalog.reader import Catalog
from separator.models.settings import ARCHITECTURES
from separator.settings import AugmentationSettings, RemixSettings, SeparatorSettings
from separator.train.data.augmentation import augmented
from separator.train.data.examples import Example, Target
from separator.train.data.excerpts import draw_weights, excerpt_pools
from separator.train.data.rows import choose_excerpts
from separator.train.data.sampler import Material, shuffle_sources
from separator.train.objectives.remix_loss import remix_loss
from separator.train.trainer import prepare
from tacet_training.optimization import Learner
from tacet_training.settings import ComputeSettings

ESTIMATES = torch.tensor([[1.0, 2.0], [0.0, 1.0], [3.0, -1.0]]).reshape(1, 3, 1, 2)


@pytest.fixture(scope="module")
def make_objective(finished):
    project = Project.open(finished)
    songs, excerpts = project.cache.load(project.splits.train), Catalog(finished).excerpts()

    def make(mined=True, **changes):
        remix = {"excerpt_s": 0.25, **changes.pop("remix", {})}
        settings = SeparatorSettings(
            **SMALL | {"batch_size": 4, "extract_s": 0.25, "remix": remix} | changes
        )
        pools = excerpt_pools(Catalog(finished), excerpts, settings.remix) if mined else {}
        return prepare(Material(songs, (), pools), [], settings)[1], settings

    return make


def test_the_remix_loss_of_a_case_worked_out_on_paper():
    added, excerpt = torch.tensor([[[1.0, 3.0]]]), torch.tensor([[[2.0, 5.0]]])
    # |(0, 1) - (1, 3)| has the mean 1.5; |(1 + 3, 2 - 1) - (2, 5)| has the mean 3.
    assert remix_loss(ESTIMATES, added, excerpt, 1, 0.1).item() == pytest.approx(1.8)
    tiny = remix_loss(ESTIMATES.bfloat16(), added, excerpt, 1, 1e-6)
    assert tiny.item() - 1.5 == pytest.approx(3e-6, rel=0.05)


def test_remixing_leaves_the_supervised_batches_alone_and_comes_a_quarter_of_the_time(
    make_objective,
):
    (remix, _), (baseline, _) = make_objective(), make_objective(mined=False)
    extra = []
    for step in range(120):
        supervised, *remixed = remix.updates(step, range(1))
        [alone] = baseline.updates(step, range(1))
        assert torch.equal(supervised.batch["targets"], alone.batch["targets"])
        extra += remixed
    assert 18 <= len(extra) <= 42
    assert {(update.optimizer, update.rate_factor) for update in extra} == {("remix", 0.1)}


def test_the_added_source_is_audible(make_objective):
    objective, _ = make_objective(remix={"probability": 1, "excerpt_s": 2})
    batches = [objective.remixed("vocals", step, range(4)).batch for step in range(15)]
    added = torch.cat([batch["targets"][:, 3] for batch in batches])
    assert added.square().mean(dim=(1, 2)).min() > 1e-6


def test_a_ranks_share_is_a_slice_of_the_global_batch(make_objective):
    objective, _ = make_objective(remix={"probability": 1})
    for whole, part in zip(
        objective.updates(3, range(4)), objective.updates(3, range(1, 3)), strict=True
    ):
        assert whole.name == part.name
        assert all(torch.equal(whole.batch[key][1:3], part.batch[key]) for key in whole.batch)


@pytest.mark.parametrize("model", ARCHITECTURES)
def test_every_architecture_takes_a_remix_step(make_objective, model):
    objective, settings = make_objective(model=model, batch_size=1, remix={"probability": 1})
    network = objective.trained
    learner = Learner(network, objective, settings, ComputeSettings(device="cpu"))
    update = objective.updates(0, range(1))[1]
    before = [p.detach().clone() for p in network.parameters()]
    assert np.isfinite(learner.learn(update, 0))
    moved = max(
        (p - q).abs().max().item() for p, q in zip(network.parameters(), before, strict=True)
    )
    assert moved == pytest.approx(5e-5, rel=0.02)  # Adam's first step is its rate
    assert not learner.state_dict()["optimizer/main"]["state"]


def test_shuffling_keeps_every_source_of_the_batch():
    shuffled = shuffle_sources(range(8), 3, np.random.default_rng(0))
    assert all(sorted(column) == list(range(8)) for column in zip(*shuffled, strict=True))
    assert any(len(set(example)) > 1 for example in shuffled)


def test_swaps_and_flips_give_all_eight_forms():
    audio, rng = np.array([[1.0], [2.0]], np.float32), np.random.default_rng(0)
    example = Example([Target(None, 0.0, (0,), (0,))])
    parts = (augmented(example, AugmentationSettings(), rng)[0].parts[0] for _ in range(99))
    forms = {tuple((part.stereo @ audio)[:, 0]) for part in parts}
    assert forms == {(a, b) for a in (1, -1, 2, -2) for b in (1, -1, 2, -2) if abs(a) != abs(b)}


def test_a_long_track_is_capped_and_collections_get_their_shares():
    def track(name, collection, count):
        starts = np.arange(count) * 0.5
        columns = {"track_id": name, "collection": collection, "start_s": starts, "duration_s": 5.0}
        return pd.DataFrame(columns)

    tracks = [track("long", "a", 1191), track("short", "a", 111), track("x", "b", 111)]
    rows = pd.concat(tracks, ignore_index=True)  # 600 s, 60 s and 60 s

    def shares(**settings):
        weights = pd.Series(draw_weights(rows, RemixSettings(**settings)))
        return weights.groupby(rows["track_id"]).sum().to_dict()

    assert shares()["long"] == pytest.approx(1191 / 1413)
    assert shares(track_cap_s=60)["long"] == pytest.approx(1 / 3, abs=0.02)
    assert shares(collections={"a": 1, "b": 3})["x"] == pytest.approx(0.75)


def test_a_wrong_choice_of_excerpts_is_named(finished, tmp_path):
    catalog = Catalog(finished)
    with pytest.raises(UsageError, match="Did you mean unlabeled"):
        choose_excerpts(catalog, RemixSettings(collections={"unlabelled": 1}))
    with pytest.raises(UsageError, match="excerpts of 5 s"):
        choose_excerpts(catalog, RemixSettings(excerpt_s=6))
    catalog.excerpts().drop(columns="audio_start").to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(DataError, match="audio_start"):
        choose_excerpts(catalog, RemixSettings(excerpts=str(tmp_path / "rows.parquet")))
