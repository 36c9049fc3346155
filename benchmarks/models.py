"""Train every architecture's small size for the same time, and score it on the test songs."""

import time

import torch

from benchmarks.common import add_scratch_and_settings, parser, print_table, settings_of
from datasets_catalog.files import digest
from datasets_catalog.musdb_layout import find_splits
from datasets_catalog.song_cache import SongCache
from separator.course import SeparatorCourse
from separator.evaluation import System, ceiling, evaluate, floor, model_system
from separator.metrics.summary import summarize, track_medians
from separator.model_file import load_separator
from separator.models.settings import ARCHITECTURES
from separator.settings import SeparatorSettings
from separator.trainer import initial_model, train_separator
from training.memory import reuse_freed_memory
from training.model_files import read_description
from training.optimization import Learner
from training.settings import ComputeSettings

WARM_UP, PROBE = 2, 10


def step_s(
    course: SeparatorCourse,
    model: torch.nn.Module,
    settings: SeparatorSettings,
    compute: ComputeSettings,
) -> float:
    """The schedule needs the number of steps in advance, so it comes from timing a few."""
    learner, times = Learner(model, course, settings, compute), []
    for step in range(WARM_UP + PROBE):
        start = time.process_time()
        learner.learn(course.updates(step, range(settings.batch_size))[0], step)
        learner.end_step()
        times.append(time.process_time() - start)
    return sum(times[WARM_UP:]) / PROBE


def main() -> None:
    options = parser(__doc__)
    add_scratch_and_settings(options)
    options.add_argument("--minutes", type=float, default=10, help="Of one core, for each model.")
    options.add_argument("--models", nargs="+", choices=ARCHITECTURES, default=ARCHITECTURES)
    args = options.parse_args()
    reuse_freed_memory()
    torch.set_num_threads(1)
    base, cache = settings_of("cpu", args.set), SongCache(args.scratch / "songs")
    splits = find_splits(args.corpus / "musdb", base.data.sources)
    train, valid, test = map(cache.load, (splits.train, splits.valid, splits.test))

    def scores(name: str, system: System) -> list[float]:
        evaluate(system, test, base.evaluation, args.scratch / "scores" / name / "test")
        summary = summarize(track_medians(args.scratch / "scores" / name))
        return [summary[key] for key in ("all_mean", *base.data.sources)]

    def row(name: str) -> list[object]:
        settings = base.separator.model_copy(update={"model": name, "validations": 2})
        folder = args.scratch / f"{name}-{digest([settings.model_dump(), args.minutes])}"
        if not (folder / "model.safetensors").exists():
            model, course = (
                initial_model(settings, base.data.sources),
                SeparatorCourse(train, [], {}, settings),
            )
            steps = round(60 * args.minutes / step_s(course, model, settings, base.compute))
            settings = settings.model_copy(update={"steps": steps})
            train_separator(train, valid, None, settings, base.compute, folder, digest(steps))
        model = load_separator(folder)
        steps = read_description(folder, "separator")["provenance"]["training"]["step"]
        size = f"{sum(p.numel() for p in model.parameters()):,}"
        speed = round(steps * settings.batch_size * settings.extract_s / (60 * args.minutes))
        return [name, size, steps, speed, *scores(name, model_system(model, base.evaluation))]

    rows = [["floor", "", "", "", *scores("floor", floor)], *map(row, args.models)]
    rows.append(["ceiling", "", "", "", *scores("ceiling", ceiling)])
    print_table(
        ["Model", "Parameters", "Steps", "Audio s per s", "All (mean)", *base.data.sources], rows
    )


if __name__ == "__main__":
    main()
