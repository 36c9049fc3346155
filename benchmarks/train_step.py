"""Time a training step of `demucs` beside the `demucs` package's model of the same shape."""

import time
from collections.abc import Callable

import torch
from demucs.demucs import Demucs as PackageDemucs
from torch import Tensor, nn

from benchmarks.common import parser, print_table
from benchmarks.sizes import SMALL
from datasets_catalog.base.memory import reuse_freed_memory
from datasets_catalog.base.units import CHANNELS, to_samples
from separator.models.registry import build_model
from separator.models.settings import ARCHITECTURES, ModelSettings
from separator.train.objectives.losses import mean_absolute_error

SOURCES = ("drums", "bass", "other", "vocals")


def package_model(channels: int, depth: int, lstm_layers: int = 2) -> nn.Module:
    """The package's Demucs with all that came after the second paper turned off."""
    return PackageDemucs(
        list(SOURCES),
        channels=channels,
        depth=depth,
        lstm_layers=lstm_layers,
        gelu=False,
        norm_starts=depth,
        dconv_mode=0,
        normalize=False,
        resample=False,
    )


def own_model(name: str, **section: int) -> nn.Module:
    settings = {"model": name, name: section or SMALL[name]}
    return build_model(ModelSettings.model_validate(settings), SOURCES)


def training_step(
    model: nn.Module, targets: Tensor, fused: bool, bfloat16: bool
) -> Callable[[], None]:
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-4, fused=fused)
    mixture = targets.sum(dim=1)

    def step() -> None:
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            estimates = model(mixture)
        mean_absolute_error(estimates.float(), targets).mean().backward()
        optimizer.step()

    return step


def best_times_s(steps: list[Callable[[], None]], repeats: int, cpu_time: bool) -> list[float]:
    """The steps take turns, so that a disturbance falls on all alike. The first round warms up."""
    clock = time.process_time if cpu_time else time.perf_counter
    times: list[list[float]] = [[] for _ in steps]
    for _ in range(1 + repeats):
        for step, record in zip(steps, times, strict=True):
            start = clock()
            step()
            record.append(clock() - start)
    return [min(record[1:]) for record in times]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--channels", type=int, default=16)
    options.add_argument("--depth", type=int, default=5)
    options.add_argument("--batch", type=int, default=4)
    options.add_argument("--seconds", type=float, default=2.0)
    options.add_argument("--threads", type=int, default=1)
    options.add_argument("--repeats", type=int, default=10)
    options.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options.add_argument("--compile", action="store_true", help="add torch.compile")
    options.add_argument("--bfloat16", action="store_true", help="only if the CPU has it natively")
    options.add_argument("--all", action="store_true", help="add every model at its small size")
    args = options.parse_args()
    reuse_freed_memory()
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)

    shape = {"channels": args.channels, "depth": args.depth}
    cases = [
        ("the demucs package", package_model(**shape), False),
        ("the demucs package", package_model(**shape), True),
        ("demucs", own_model("demucs", **shape), False),
        ("demucs", own_model("demucs", **shape), True),
        ("demucs_v2", own_model("demucs_v2", **shape), True),
    ]
    if args.compile:
        compiled = own_model("demucs", **shape)
        compiled.compile()
        cases.append(("demucs, compiled", compiled, True))
    if args.all:
        others = [name for name in ARCHITECTURES if name not in ("demucs", "demucs_v2")]
        cases += [(name, own_model(name), True) for name in others]

    targets = 0.1 * torch.randn(args.batch, len(SOURCES), CHANNELS, to_samples(args.seconds))
    steps = [training_step(model, targets, fused, args.bfloat16) for _, model, fused in cases]
    times_s = best_times_s(steps, args.repeats, args.cpu_time)
    print_table(
        ["Model", "Adam", "Parameters (M)", "Step (ms)", "Speed over the package, same Adam"],
        [
            (
                name,
                "fused" if fused else "default",
                sum(parameter.numel() for parameter in model.parameters()) / 1e6,
                round(1000 * time_s),
                times_s[1 if fused else 0] / time_s,
            )
            for (name, model, fused), time_s in zip(cases, times_s, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
