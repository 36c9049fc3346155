"""The training loop: steps, validation, checkpoints and resuming."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from torch import Tensor, nn

from datasets_catalog.base.errors import TacetError, UsageError
from datasets_catalog.base.progress import Progress
from tacet_training.checkpoints import Checkpoints
from tacet_training.curves import Curves
from tacet_training.launch import StopRequest
from tacet_training.objective import Objective, Update
from tacet_training.optimization import Learner, explaining_lack_of_memory, total_steps
from tacet_training.prefetching import prefetched
from tacet_training.ranks import Ranks
from tacet_training.settings import ComputeSettings, LoopSettings

log = logging.getLogger(__name__)

_CURVE_POINTS = 200
_DIVERGED_GROWTH = 1000


class TrainingStoppedError(TacetError):
    """Training ended early, and can be resumed from its checkpoint."""


@dataclass
class Outcome:
    """How far a run has got, and the model that it keeps."""

    step: int = 0
    updates: dict[str, int] = field(default_factory=dict)
    """Optimiser steps taken, by the update's name."""
    kept_step: int = 0
    validation: dict[str, float] = field(default_factory=dict)
    """The kept model's figures: means over the validation songs."""
    weights: dict[str, Tensor] = field(default_factory=dict)
    train_s: float = 0.0
    data_wait_s: float = 0.0

    def summary(self) -> dict[str, Any]:
        """Give the figures without the weights, as a stage's record holds them."""
        return {key: value for key, value in vars(self).items() if key != "weights"}


def fit(
    model: nn.Module,
    objective: Objective,
    settings: LoopSettings,
    compute: ComputeSettings,
    folder: Path,
    fingerprint: str,
) -> Outcome:
    """Train `model`, and leave the kept weights in it.

    A checkpoint in `folder` with this `fingerprint` is resumed, to the end of an unbroken run.
    """
    ranks = Ranks.current()
    if settings.batch_size < ranks.count:
        raise UsageError(f"batch_size is {settings.batch_size}, less than {ranks.count} devices.")
    with explaining_lack_of_memory():
        learner = Learner(model, objective, settings, compute)
        loop = _Loop(learner, objective, settings, folder, fingerprint)
        with closing(loop.curves):
            loop.train(compute)
    model.load_state_dict(loop.outcome.weights)
    return loop.outcome


class _Loop:
    """One run of the training loop, from its newest checkpoint if it has one."""

    def __init__(
        self, learner: Learner, objective: Objective, settings: LoopSettings, folder: Path, key: str
    ) -> None:
        """Count the run's steps, and restore the newest checkpoint that was saved under `key`."""
        self.learner, self.objective, self.settings = learner, objective, settings
        self.label = f"Training {folder.name}"
        self.ranks = Ranks.current()
        self.n_steps = total_steps(settings, objective.n_crops)
        self.checkpoints = Checkpoints(folder / "checkpoints", key)
        state = self.checkpoints.load() or {}
        self.outcome = Outcome(**state.get("outcome", {}))
        self.saved_step = self.outcome.step
        self.owes_validation: bool = state.get("owes_validation", False)
        objective.probed = state.get("probed", {})
        if state:
            learner.load_state_dict(state["learner"])
            log.info("%s: resuming after step %d of %d.", self.label, self.saved_step, self.n_steps)
        self.curves = Curves(folder, state.get("curves", {}), self.saved_step, self.ranks.is_first)

    def train(self, compute: ComputeSettings) -> None:
        """Take the remaining steps, with the validations and checkpoints that fall due."""
        outcome = self.outcome
        epochs = math.ceil(self.n_steps * self.settings.batch_size / self.objective.n_crops)
        saved_at = clock = time.monotonic()
        with StopRequest() as stop, Progress(self.label, self.n_steps, outcome.step) as progress:
            if self.owes_validation:
                self._end_step(stop, stops=False, saves=False)
                clock = time.monotonic()
            for updates in self._remaining_updates():
                outcome.data_wait_s += time.monotonic() - clock
                losses = [self.learner.learn(update, outcome.step) for update in updates]
                due = time.monotonic() - saved_at >= compute.checkpoint_every_s
                # Ranks decide together, or one would wait for another that has left.
                stops, dues, *losses = self.ranks.add_up([stop.made, due, *losses])
                self._record(updates, losses)
                if self.objective.probe_every and outcome.step % self.objective.probe_every == 0:
                    self._probe()
                outcome.train_s += time.monotonic() - clock
                progress.advance(note=f"Loss {losses[0]:.4f}")
                self.owes_validation = self._is_one_of(self.settings.validations or epochs)
                self._end_step(stop, bool(stops), bool(dues))
                clock = time.monotonic()
                if dues:
                    saved_at = clock
        if self.ranks.is_first:
            self.checkpoints.keep_only(self.n_steps)

    def _remaining_updates(self) -> Iterator[Sequence[Update]]:
        """Yield each remaining step's updates. None is loaded before the probe that it follows."""
        every, learner = self.objective.probe_every or self.n_steps, self.learner
        while (first := self.outcome.step) < self.n_steps:
            steps = range(first, min(self.n_steps, first - first % every + every))
            yield from prefetched(self.objective, steps, learner.share, learner.device)

    def _probe(self) -> None:
        """Have the objective measure the model that would be kept, and add that to the curves."""
        with self.learner.evaluating() as model, self.learner.autocast():
            self.objective.probed = self.objective.probe(model, self.learner.micro_batch_size)
        for name, value in self.objective.probed.items():
            self.curves.add(f"probe/{name}", value)

    def _end_step(self, stop: StopRequest, stops: bool, saves: bool) -> None:
        """Validate and save if either is due, and raise if training was asked to stop.

        A scheduler allows little time after SIGTERM, so validation is then left to the resumed run.
        """
        step = self.outcome.step
        if self.owes_validation:
            self.owes_validation = stops = stops or not self._validate(stop)
        elif self._is_one_of(_CURVE_POINTS):
            self.curves.mark(step)
        if stops or saves or step == self.n_steps:
            self._save()
        if stops:
            raise TrainingStoppedError(
                f"{self.label} was stopped and saved at step {step} of {self.n_steps}: run the "
                "command again to resume."
            )

    def _is_one_of(self, times: int) -> bool:
        """Say whether the step just taken is one of `times` evenly spaced ones, as the last is."""
        step = self.outcome.step
        return step * times // self.n_steps > (step - 1) * times // self.n_steps

    def _record(self, updates: Sequence[Update], losses: Sequence[float]) -> None:
        """Count a finished step and add its losses to the curves, or raise if one is not finite."""
        for update, loss in zip(updates, losses, strict=True):
            if not math.isfinite(loss):
                kept = f"the checkpoint of step {self.saved_step} is kept"
                raise TacetError(
                    f"{self.label} stopped at step {self.outcome.step + 1}, where the "
                    f"{update.name} loss or its gradient is not finite; "
                    f"{kept if self.saved_step else 'no checkpoint was due yet'}. "
                    "Try a lower learning_rate, clip_norm, or compute.precision=float32."
                )
            self.curves.add(f"loss/{update.name}", loss)
        self.learner.end_step()
        self.outcome.step += 1
        taken = Counter(update.name for update in updates)
        self.outcome.updates = dict(Counter(self.outcome.updates) + taken)

    def _validate(self, stop: StopRequest) -> bool:
        """Score the model, and keep it if it is due. Give False if a stop cut this short."""
        outcome, own = self.outcome, []
        with self.learner.evaluating() as model:
            for song in self.ranks.share(self.objective.n_validation_songs):
                if stop.made:
                    break
                result = self.objective.validate(model, song)
                own += [item for item in result.figures.items() if math.isfinite(item[1])]
                for name, audio in result.audio.items() if song == 0 else ():
                    self.curves.add_audio(name, audio, outcome.step)
        if any(self.ranks.gather(stop.made)):
            return False
        pairs = [pair for part in self.ranks.gather(own) for pair in part]
        figures = {name: fmean(v for key, v in pairs if key == name) for name in dict(pairs)}
        for name, value in figures.items():
            self.curves.add(f"valid/{name}", value)
        self.curves.mark(outcome.step)
        shown = ", ".join(f"{name} {value:.3f}" for name, value in figures.items())
        log.info("%s, step %d, validation: %s", self.label, outcome.step, shown)
        best = outcome.validation.get("score", -math.inf)
        if self.settings.keep == "last" or figures.get("score", -math.inf) >= best:
            outcome.kept_step, outcome.validation = outcome.step, figures
            outcome.weights = {k: v.to("cpu", copy=True) for k, v in model.state_dict().items()}
        self._warn_if_diverged(next(iter(outcome.updates)))
        return True

    def _warn_if_diverged(self, name: str) -> None:
        """Warn if the loss of this name has grown a thousandfold since the start."""
        if (growth := self.curves.growth(f"loss/{name}")) > _DIVERGED_GROWTH:
            log.warning(
                "%s has diverged: its %s loss is %.0e times what it was at the start. "
                "Try a lower learning_rate, or clip_norm.",
                *(self.label, name, growth),
            )

    def _save(self) -> None:
        """Write a checkpoint and the curves from the first rank, while the others wait."""
        if self.ranks.is_first:
            state = {
                "learner": self.learner.state_dict(),
                "outcome": vars(self.outcome),
                "curves": self.curves.state_dict(),
                "owes_validation": self.owes_validation,
                "probed": dict(self.objective.probed),
            }
            self.checkpoints.save(self.outcome.step, state)
            self.curves.save()
        self.ranks.gather(None)  # no rank leaves, and has the others ended, before it is written
        self.saved_step = self.outcome.step
