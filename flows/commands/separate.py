"""`tacet separate` and `tacet convert`, which take a model and no workspace."""

import logging
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

from datasets_catalog.base.errors import TacetError, UsageError

log = logging.getLogger(__name__)

_MODEL_HELP = "A separator's folder or file, a published name, a checkpoint, or module:Class."
TrustClass = Annotated[
    str | None, Option(metavar="MODULE:CLASS", help="Allow the model to import this class.")
]
ModelConfig = Annotated[
    Path | None, Option(metavar="FILE.yaml", help="The YAML of a MODEL that is a checkpoint.")
]


def separate(
    tracks: Annotated[list[Path], typer.Argument(help="Audio files, or folders of them.")],
    model: Annotated[str, Option("--model", metavar="MODEL", help=_MODEL_HELP)],
    out: Annotated[
        Path, Option("--out", "-o", help="Stems go to OUT/MODEL/TRACK/SOURCE.wav.")
    ] = Path("separated"),
    two_stems: Annotated[
        str | None, Option(metavar="SOURCE", help="Write only SOURCE and no_SOURCE.")
    ] = None,
    shifts: Annotated[int, Option(help="Average this many passes over delayed input.")] = 0,
    overlap: Annotated[float | None, Option(help="How far segments overlap. Often 0.25.")] = None,
    segment: Annotated[float | None, Option(help="Seconds to hear at once. Often 10.")] = None,
    sum_to_mixture: Annotated[
        bool, Option("--sum-to-mixture", help="Make the stems add up to the input.")
    ] = False,
    flac: Annotated[bool, Option("--flac", help="Write FLAC.")] = False,
    mp3: Annotated[bool, Option("--mp3", help="Write mp3.")] = False,
    mp3_bitrate: Annotated[int, Option(help="The mp3's kbit/s.")] = 320,
    float32: Annotated[bool, Option("--float32", help="Write floats, which cannot clip.")] = False,
    int24: Annotated[bool, Option("--int24", help="Write 24 bits instead of 16.")] = False,
    device: Annotated[str, Option("--device", "-d", help="auto, cpu, cuda or cuda:N.")] = "auto",
    trust_class: TrustClass = None,
    model_config: ModelConfig = None,
) -> None:
    """Separate songs into stems, and print the folder of each."""
    if flac and mp3:
        raise UsageError("Choose one of --flac and --mp3.")
    if float32 and int24:
        raise UsageError("Choose one of --float32 and --int24.")
    if out.exists() and not out.is_dir():
        raise UsageError(f"{out} is a file: -o names a folder.")

    from datasets_catalog.audio.writing import Encoding
    from datasets_catalog.base.files import printable
    from separator.inference.separator import Separator
    from separator.inference.stem_files import find_tracks, separate_into
    from separator.loading.reference import ModelReference

    bits: Literal[16, 24, 32] = 32 if float32 else 24 if int24 else 16
    encoding = Encoding("flac" if flac else "mp3" if mp3 else "wav", bits, mp3_bitrate)
    reference = ModelReference(model, str(model_config or ""), trust_class)
    separator = Separator(
        reference,
        device=device,
        segment_s=segment,
        overlap=overlap,
        shifts=shifts,
        two_stems=two_stems,
        sum_to_mixture=sum_to_mixture,
    )
    files, n_failed = find_tracks(tracks, out)
    for file, name in files.items():
        try:
            folder = separate_into(separator, file, name, out / reference.title, encoding)
            print(printable(folder), flush=True)
        except TacetError as error:
            log.error("%s", printable(str(error)))
            n_failed += 1
    if n_failed:
        log.error("%d input(s) were not separated.", n_failed)
        raise typer.Exit(1)


def convert(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="Such as ws/separators/student.")],
    to: Annotated[
        Literal["msst", "demucs"],
        Option(case_sensitive=False, help="Music-Source-Separation-Training, or demucs."),
    ],
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="A new or empty folder.")],
) -> None:
    """Write a separator as the files that another tool loads."""
    from separator.loading.conversion import convert_model
    from separator.loading.reference import ModelReference

    command = convert_model(ModelReference(model), to, out.expanduser())
    print(f"Wrote {out}. Use it so:\n{command}")
