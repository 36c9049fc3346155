import copy

import pytest
import torch
from torch import nn

from tacet_training.objective import MAIN, Update
from tacet_training.optimization import Learner
from tacet_training.optimizers import Muon, orthogonalized
from tacet_training.settings import ComputeSettings, LoopSettings


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="needs torch 2.9")
@pytest.mark.parametrize("shape", [(16, 48), (48, 16), (16, 16, 3, 3)])
def test_it_steps_as_torchs_does_on_the_flattened_weight(shape):
    torch.manual_seed(0)
    start = torch.randn(shape)
    ours, theirs = nn.Parameter(start.clone()), nn.Parameter(start.flatten(1).clone())
    optimizers = Muon([ours], 0.02, 0.05), torch.optim.Muon([theirs], 0.02, 0.05)
    for _ in range(5):
        ours.grad = torch.randn(shape)
        theirs.grad = ours.grad.flatten(1).clone()
        for optimizer in optimizers:
            optimizer.step()
    moved = (theirs - start.flatten(1)).norm()
    assert (ours.flatten(1) - theirs).norm() < 0.03 * moved  # torch's rounds to bfloat16


def test_a_gradient_of_zero_moves_nothing():
    assert not orthogonalized(torch.zeros(16, 20)).any()


class Regression:
    n_crops, optimizers = 8, (MAIN,)

    def loss(self, model, update):
        return (model(update.batch["x"]) - update.batch["y"]).square().mean()


def test_hidden_layers_take_muons_steps_and_resume_with_its_momentum():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Linear(16, 1))
    start, update = (
        copy.deepcopy(model),
        Update("fit", {"x": torch.randn(8, 2), "y": torch.randn(8, 1)}),
    )
    settings = LoopSettings(batch_size=8, learning_rate=1e-6, muon_factor=1e5)
    first, second = (
        Learner(m, Regression(), settings, ComputeSettings(device="cpu"))
        for m in (model, copy.deepcopy(model))
    )
    first.learn(update, 0)
    moved = [(model[i].weight - start[i].weight).norm().item() for i in (0, 2, 3)]
    assert moved[1] > 0.05 and max(moved[0], moved[2]) < 1e-4

    second.load_state_dict(copy.deepcopy(first.state_dict()))
    for learner in (first, second):
        learner.learn(update, 1)
    torch.testing.assert_close(second.kept_model.state_dict(), model.state_dict(), rtol=0, atol=0)
