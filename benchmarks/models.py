"""Train every architecture's small size for the same time, and score it on the test songs.

The schedule needs the number of steps in advance, so all the models' steps are timed first, in CPU
time. Each model has the settings that the `cpu` preset gives it. With `--gpu-recipe`, it keeps only
its size from there, and trains as the `gpu` preset would train it.
"""

import json
import time
from collections.abc import Iterator
from pathlib import Path

import torch

from benchmarks.common import add_scratch_and_settings, parser, print_table, settings_of
from datasets_catalog import Catalog
from datasets_catalog.base.files import digest, replacing
from datasets_catalog.base.memory import reuse_freed_memory
from datasets_catalog.labelled.musdb_layout import find_splits
from datasets_catalog.labelled.song_cache import SongCache
from separator.evaluation import System, ceiling, evaluate, floor, model_system
from separator.loading.reference import load_separator
from separator.metrics.summary import summarize, track_medians
from separator.models.settings import ARCHITECTURES
from separator.settings import SeparatorSettings
from separator.train.data.sampler import Material
from separator.train.data.stored_songs import pseudo_songs
from separator.train.trainer import prepare, train_separator
from tacet_training.optimization import Learner
from tacet_training.settings import ComputeSettings

WARM_UP_STEPS, PROBE_S = 3, 5.0


def time_a_step(material: Material, settings: SeparatorSettings, compute: ComputeSettings) -> float:
    """The CPU seconds that a step takes, with the making of its batch."""
    _, objective = prepare(material, [], settings)
    learner = Learner(objective.trained, objective, settings, compute)
    times: list[float] = []
    while sum(times[WARM_UP_STEPS:]) < PROBE_S:
        step, start = len(times), time.process_time()
        learner.learn(objective.updates(step, range(settings.batch_size))[0], step)
        learner.end_step()
        times.append(time.process_time() - start)
    return sum(times[WARM_UP_STEPS:]) / len(times[WARM_UP_STEPS:])


def main() -> None:
    options = parser(__doc__)
    add_scratch_and_settings(options)
    options.add_argument("--minutes", type=float, default=10, help="Of one core, for each model.")
    options.add_argument("--models", nargs="+", choices=ARCHITECTURES, default=ARCHITECTURES)
    options.add_argument("--seeds", type=int, nargs="+", default=[0])
    options.add_argument("--all-songs", action="store_true", help="Hold none out to validate on.")
    options.add_argument("--student-of", type=Path, help="A workspace or snapshot to learn from.")
    options.add_argument("--gpu-recipe", action="store_true")
    args = options.parse_args()
    reuse_freed_memory()
    torch.set_num_threads(1)
    base, cache = settings_of("cpu", args.set), SongCache(args.scratch / "songs")
    splits = find_splits(args.corpus / "musdb", base.data.sources)
    train, valid, test = map(cache.load, (splits.train, splits.valid, splits.test))
    if args.all_songs:
        train, valid = train + valid, []

    catalog = args.student_of and Catalog(args.student_of)
    pseudo = list(pseudo_songs(catalog, catalog.segments()).values()) if catalog else []

    def settings_for(name: str) -> SeparatorSettings:
        chosen = [*args.set, f"separator.model={name}"]
        small = settings_of("cpu", chosen).separator
        if not args.gpu_recipe:
            return small
        own = settings_of("gpu", chosen).separator
        size = getattr(small, name)
        if hasattr(size, "segment_s"):
            size = size.model_copy(update={"segment_s": own.extract_s})
        return own.model_copy(update={name: size})

    def step_s(name: str) -> float:
        settings = settings_for(name)
        key = digest([settings.model_dump(), base.compute.precision, len(pseudo)])
        path, material = args.scratch / f"{name}-{key}.json", Material(train, pseudo)
        if not path.exists():
            with replacing(path) as partial:
                partial.write_text(json.dumps(time_a_step(material, settings, base.compute)))
        return float(json.loads(path.read_text()))

    def scores(name: str, system: System) -> list[float]:
        evaluate(system, test, base.evaluation, args.scratch / "scores" / name / "test")
        summary = summarize(track_medians(args.scratch / "scores" / name))
        return [summary[key] for key in ("all_mean", *base.data.sources)]

    def row(name: str, seconds: float, seed: int) -> list[object]:
        steps = round(60 * args.minutes / seconds)
        changes = {"steps": steps, "validations": 1, "seed": seed}
        settings = settings_for(name).model_copy(update=changes)
        key = digest([settings.model_dump(), len(train), len(pseudo)])
        folder = args.scratch / f"{name}-{key}"
        if not (folder / "model.safetensors").exists():
            train_separator(train, valid, None, settings, base.compute, folder, key, pseudo)
        model = load_separator(folder)
        size = f"{sum(p.numel() for p in model.parameters()):,}"
        speed = round(settings.batch_size * settings.extract_s / seconds)
        system = model_system(model, base.evaluation)
        return [name, seed, size, steps, speed, *scores(folder.name, system)]

    timed = {name: step_s(name) for name in args.models}
    print("Timed:", ", ".join(f"{n} {1000 * s:.0f} ms" for n, s in timed.items()), flush=True)

    def rows() -> Iterator[list[object]]:
        yield ["floor", "", "", "", "", *scores("floor", floor)]
        yield from (row(*each, seed) for each in timed.items() for seed in args.seeds)
        yield ["ceiling", "", "", "", "", *scores("ceiling", ceiling)]

    header = ["Model", "Seed", "Parameters", "Steps", "Audio s per s", "All (mean)"]
    print_table([*header, *base.data.sources], rows())


if __name__ == "__main__":
    main()
