"""Each architecture's peak memory under each preset, in training and in separating.

The models run on meta tensors, which have shapes and no storage, so that the published sizes take
seconds. What is counted is the bytes of all tensors alive at once, in float32. `--check` compares
that with the memory that a real step takes on this CPU.
"""

import multiprocessing
import resource
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.common import parser, print_table, settings_of
from datasets_catalog.base.units import CHANNELS, to_samples
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.models.registry import build_model
from separator.models.settings import ARCHITECTURES
from separator.settings import SeparatorSettings

GB = 1e9
LIMITS_GB = {"paper": 13.0, "gpu": 13.0, "cpu": 3.0, "demo": 3.0}
"""Of a 16 GB card and of 4 GB, less room for CUDA or Python, workspaces and fragmentation."""
SEGMENT_S = 10.0


class PeakBytes(TorchDispatchMode):
    """The most bytes that the tensors made in this context have held at once."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = self._held = 0
        self._alive: set[int] = set()

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        # Meta tensors have no values for the checks in `istft` and in the demucs package.
        if operation is torch.ops.aten.equal.default:
            return False
        if operation is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
            return True
        given = {id(t.untyped_storage()) for t in tree_leaves(args) if isinstance(t, Tensor)}
        result = operation(*args, **kwargs or {})
        for storage in (t.untyped_storage() for t in tree_leaves(result) if isinstance(t, Tensor)):
            if id(storage) not in given and id(storage) not in self._alive:
                self._alive.add(id(storage))
                self._held += storage.nbytes()
                weakref.finalize(storage, self._release, id(storage), storage.nbytes())
        self.peak = max(self.peak, self._held)
        return result

    def _release(self, key: int, n_bytes: int) -> None:
        self._alive.discard(key)
        self._held -= n_bytes


def lstm_at_once(layer: nn.RNNBase, x: Tensor) -> tuple[Tensor, None]:
    """Keeps what an LSTM does: gates, cells and outputs. On meta, torch's own loops over time."""
    for weights in zip(*[iter(layer.all_weights)] * (1 + layer.bidirectional), strict=True):
        outputs = []
        for from_input, from_hidden, *_ in weights:
            gates = (x @ from_input.T + from_hidden.sum(dim=1)).sigmoid()
            hidden = gates[..., : layer.hidden_size]
            outputs.append(hidden * (hidden * hidden).tanh())
        x = torch.cat(outputs, dim=-1)
    return x, None


def micro_batch(settings: SeparatorSettings) -> int:
    return min(settings.batch_size, settings.micro_batch_size or settings.batch_size)


def train_twice(model: nn.Module, settings: SeparatorSettings) -> None:
    """Two micro-batches, so that the second finds the first one's gradients."""
    n_samples = to_samples(max(settings.extract_s, settings.remix.excerpt_s))
    for _ in range(1 + (micro_batch(settings) < settings.batch_size)):
        sources = torch.randn(micro_batch(settings), len(DEFAULT_SOURCES), CHANNELS, n_samples)
        (model(sources.sum(dim=1)) - sources).abs().mean().backward()


def peak_bytes(work: Callable[[], object]) -> int:
    with torch.device("meta"), PeakBytes() as counter:
        work()
    return counter.peak


def measure(settings: SeparatorSettings) -> tuple[int, int, float, int]:
    """The weights' bytes, a step's bytes besides, and a segment's seconds and bytes."""
    with torch.device("meta"):
        model = build_model(settings, DEFAULT_SOURCES).to("meta")
    for layer in model.modules():
        if isinstance(layer, nn.RNNBase):
            layer.forward = partial(lstm_at_once, layer)
    step = peak_bytes(partial(train_twice, model, settings))
    segment_s = min(SEGMENT_S, model.max_segment_s or SEGMENT_S)
    with torch.no_grad():
        segment = peak_bytes(lambda: model.eval()(torch.empty(1, CHANNELS, to_samples(segment_s))))
    return sum(p.nbytes for p in model.parameters()), step, segment_s, segment


def row(preset: str, settings: SeparatorSettings) -> list[object]:
    """Measure one model. A `micro_batch_size` of 0 is halved until it fits, as on a card."""
    size = micro_batch(settings)
    while True:
        found = _row(preset, settings.model_copy(update={"micro_batch_size": size}))
        if found[-1] == "yes" or size == 1 or settings.micro_batch_size:
            return found
        size = -(-size // 2)


def _row(preset: str, settings: SeparatorSettings) -> list[object]:
    weights, step, segment_s, segment = measure(settings)
    n_adams = 1 + settings.remix.has_second_adam
    kept = weights * (1 + 2 * n_adams + bool(settings.average_decay))
    # Validation separates while the optimisers and the last gradients are held.
    training = kept + max(step, weights + segment)
    fits = "yes" if training / GB <= LIMITS_GB[preset] else "no"
    separating = [f"{segment_s:g}", (weights + segment) / GB]
    return [preset, settings.model, micro_batch(settings), training / GB, *separating, fits]


def real_step_bytes(settings: SeparatorSettings) -> int:
    """How far a step raises the peak resident size of a new process, on Linux."""
    model = build_model(settings, DEFAULT_SOURCES)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    train_twice(model, settings)
    return 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--presets", nargs="+", choices=LIMITS_GB, default=["gpu", "cpu"])
    options.add_argument("--models", nargs="+", choices=ARCHITECTURES, default=ARCHITECTURES)
    options.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options.add_argument("--check", action="store_true", help="Take a real step too.")
    args = options.parse_args()
    cases = [
        (preset, settings_of(preset, [*args.set, f"separator.model={name}"]).separator)
        for preset in args.presets
        for name in args.models
    ]
    if args.check:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            real = [pool.apply(real_step_bytes, [settings]) for _, settings in cases]
        rows = (
            [preset, settings.model, measure(settings)[1] / GB, n_bytes / GB]
            for (preset, settings), n_bytes in zip(cases, real, strict=True)
        )
        print_table(["Preset", "Model", "A step on meta, GB", "On this CPU, GB"], rows)
        return
    header = ["Micro-batch", "Training, GB", "Segment, s", "Separating, GB", "Fits"]
    print_table(["Preset", "Model", *header], (row(*case) for case in cases))


if __name__ == "__main__":
    main()
