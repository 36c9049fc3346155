"""A model with its optimisers, its averaged weights and its rate schedule."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from datasets_catalog.base.errors import TacetError
from tacet_training.cards import release_card_memory
from tacet_training.devices import autocast, training_device
from tacet_training.objective import Objective, Update
from tacet_training.optimizers import Muon, WeightAverage, suits_muon
from tacet_training.ranks import Ranks
from tacet_training.settings import ComputeSettings, LoopSettings

log = logging.getLogger(__name__)

_WARMUP_SHARE = 0.03
_RATE_DIVISOR = 5.0
_MUON_WEIGHT_DECAY = 0.05
_CPU_MICRO_BATCH_S = 15.0
_SPARE_CARD_SHARE = 0.1  # for fragmentation, and for cuDNN's and NCCL's own buffers
_SYNC_BUFFERS = "forward_sync_buffers" if torch.__version__ >= "2.13" else "broadcast_buffers"


def total_steps(settings: LoopSettings, n_crops: int) -> int:
    """Count the steps of a run whose epoch has `n_crops` examples."""
    return settings.steps or math.ceil(settings.epochs * n_crops / settings.batch_size)


def learning_rate(settings: LoopSettings, n_crops: int, step: int) -> float:
    """Give the scheduled learning rate at `step`, for an epoch of `n_crops` examples."""
    if settings.schedule == "cosine":
        progress = (step + 0.5) / total_steps(settings, n_crops)
        warmup = min(1.0, progress / _WARMUP_SHARE)
        return settings.learning_rate * warmup * (1 + math.cos(math.pi * progress)) / 2
    epoch = step * settings.batch_size // n_crops
    decays = epoch // settings.decay_every_epochs if settings.decay_every_epochs else 0
    return settings.learning_rate / _RATE_DIVISOR**decays


def _optimizers(model: nn.Module, settings: LoopSettings) -> dict[str, torch.optim.Optimizer]:
    """Build Adam, and Muon for the weights that suit it, keyed by their checkpoint suffix."""
    hidden: list[nn.Parameter] = []
    rest: list[nn.Parameter] = []
    for parameter in model.parameters():
        (hidden if settings.muon_factor and suits_muon(parameter) else rest).append(parameter)
    found: dict[str, torch.optim.Optimizer] = {}
    if rest:
        found[""] = torch.optim.Adam(rest, settings.learning_rate, fused=True)
    if hidden:
        found["/muon"] = Muon(hidden, settings.learning_rate, _MUON_WEIGHT_DECAY)
    return found


def _has_batch_norm(model: nn.Module) -> bool:
    return any(isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d) for layer in model.modules())


@contextmanager
def explaining_lack_of_memory() -> Iterator[None]:
    """Turn torch's out-of-memory error into one that names the ways out."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise TacetError(
            "The device ran out of memory: free it of other work, and leave micro_batch_size at 0 "
            "or lower it. If one example is too much, shorten extract_s or take a smaller model."
        ) from error


class Learner:
    """Takes a model's optimiser steps on this rank's device, one micro-batch at a time."""

    def __init__(
        self,
        model: nn.Module,
        objective: Objective,
        settings: LoopSettings,
        compute: ComputeSettings,
    ) -> None:
        """Move the model to its device, make its optimisers, and size the micro-batches."""
        self.device = training_device(compute)
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        self._objective, self._settings, self._compute = objective, settings, compute
        self._ranks = Ranks.current()
        self.share = self._ranks.share(settings.batch_size)
        """This rank's examples of each global batch."""
        self._forward = self._model = model.to(self.device).train()
        self._optimizers = {name: _optimizers(model, settings) for name in objective.optimizers}
        decay = settings.average_decay
        self._average = WeightAverage(model, decay) if decay else None
        self._parallel: DistributedDataParallel | None = None
        self.micro_batch_size = min(len(self.share), settings.micro_batch_size or len(self.share))
        if not settings.micro_batch_size and self.device.type != "cpu":
            self.fit_micro_batch_to_memory()
        elif not (settings.micro_batch_size or _has_batch_norm(model)):
            # A CPU has no error for a lack of memory, and gains nothing from more at once.
            # Batch normalisation would learn something else from a divided batch.
            most = max(1, int(_CPU_MICRO_BATCH_S / settings.extract_s))
            self.micro_batch_size = min(self.micro_batch_size, most)
        if self._ranks.count > 1:
            # Ranks may hold unequal numbers of micro-batches, so a forward pass must not talk.
            quiet: dict[str, Any] = {_SYNC_BUFFERS: False}
            self._forward = self._parallel = DistributedDataParallel(model, **quiet)
        if compute.compile:
            self._forward = cast(nn.Module, torch.compile(self._forward))

    def fit_micro_batch_to_memory(self) -> None:
        """Halve `micro_batch_size` until a trial pass of each kind of update fits on the device.

        The trial runs beside a block as large as what training allocates later: Adam's moments,
        accumulated gradients and DDP's copy of them. It leaves the model as it was.
        """
        n_copies = 2 * len(self._optimizers) + 1 + (self._ranks.count > 1)
        n_bytes = n_copies * sum(parameter.nbytes for parameter in self._model.parameters())
        if self.device.type == "cuda":
            n_bytes += int(_SPARE_CARD_SHARE * torch.cuda.mem_get_info(self.device)[1])
        updates = self._objective.each_update(0, self.share)
        buffers = [buffer.clone() for buffer in self._model.buffers()]
        release_card_memory()  # an earlier model may still be there, as garbage
        while self.micro_batch_size > 1 and not self._fits(updates, n_bytes):
            self.micro_batch_size = math.ceil(self.micro_batch_size / 2)
        for buffer, before in zip(self._model.buffers(), buffers, strict=True):
            buffer.copy_(before)
        log.info("%s takes %d example(s) at once.", self.device, self.micro_batch_size)

    def _fits(self, updates: Sequence[Update], spare_bytes: int) -> bool:
        """Say whether one micro-batch of each update runs while `spare_bytes` are held back."""
        spare, fits = None, False
        # cuDNN and cuFFT tell of a lack of memory by a plain RuntimeError. One with another cause
        # comes again in the first real step.
        with suppress(RuntimeError):
            spare = torch.empty(spare_bytes, dtype=torch.uint8, device=self.device)
            for update in updates:
                self.backward(update.part(0, self.micro_batch_size), 0)
            fits = True
        # NCCL and cuFFT allocate outside torch's cache, so the trial must not leave the card full.
        del spare
        self._model.zero_grad()
        release_card_memory()
        return fits

    @property
    def kept_model(self) -> nn.Module:
        """The model to validate and to keep: the averaged weights, if there are any."""
        return self._average.module if self._average else self._model

    @contextmanager
    def evaluating(self) -> Iterator[nn.Module]:
        """Give `kept_model` alike on all ranks, in evaluation mode and without gradients."""
        model, was_training = self.kept_model, self.kept_model.training
        self._ranks.copy_buffers_of_first(model)
        with torch.no_grad():
            yield model.eval()
        model.train(was_training)

    def autocast(self) -> AbstractContextManager[Any]:
        """Give the context in which a forward pass has the precision of training."""
        return autocast(self.device, self._compute.precision)

    def learn(self, update: Update, step: int) -> float:
        """Take the update's optimiser step, and give this rank's part of the loss.

        If the gradient is not finite, which every rank sees alike, give NaN and change nothing.
        """
        loss, norm = self.backward(update, step).tolist()  # the step's one wait for a GPU
        if not math.isfinite(norm):
            return math.nan
        rate = learning_rate(self._settings, self._objective.n_crops, step) * update.rate_factor
        for optimizer in self._optimizers[update.optimizer].values():
            factor = self._settings.muon_factor if isinstance(optimizer, Muon) else 1
            optimizer.param_groups[0]["lr"] = rate * factor
            optimizer.step()
        return float(loss)

    def backward(self, update: Update, step: int) -> Tensor:
        """Leave the clipped gradients in the model, and give this rank's loss and their norm."""
        self._model.zero_grad()
        total, settings = torch.zeros((), device=self.device), self._settings
        for start in range(0, len(update), self.micro_batch_size):
            piece = update.part(start, self.micro_batch_size)
            piece = piece.mapped(lambda x: x.to(self.device, non_blocking=True))
            # Dropout then depends on the examples, and not on the rank or on a resume.
            torch.manual_seed(hash((settings.seed, step, self.share[start])) % 2**63)
            is_last = start + len(piece) == len(update)
            with self._parallel.no_sync() if self._parallel and not is_last else nullcontext():
                with self.autocast():
                    loss = self._objective.loss(self._forward, piece).mean()
                loss = loss * len(piece) / settings.batch_size
                (loss * self._ranks.count).backward()  # DDP averages over the ranks
            total += loss.detach()
        parameters = list(self._model.parameters())
        norm = nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])
        if settings.clip_norm:
            nn.utils.clip_grads_with_norm_(parameters, settings.clip_norm, norm)
        return torch.stack([total, norm.float()])

    def end_step(self) -> None:
        """Update the averaged weights, once all the updates of a step are taken."""
        if self._average:
            self._average.update(self._model)

    def _parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        """Give all that a checkpoint holds of the learner, by its name there."""
        average = {"average": self._average} if self._average else {}
        optimizers = {
            f"optimizer/{name}{ending}": optimizer
            for name, together in self._optimizers.items()
            for ending, optimizer in together.items()
        }
        return {"model": self._model, **average, **optimizers}

    def state_dict(self) -> dict[str, Any]:
        """Give the weights, their average and the optimisers' state, for a checkpoint."""
        return {name: part.state_dict() for name, part in self._parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` gave."""
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
