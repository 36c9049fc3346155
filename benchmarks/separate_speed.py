"""The whole `tacet separate` command on half an hour of mp3: the band masker against HT Demucs.

Speed does not depend on the weights, so both are untrained. HT Demucs has its published size.
"""

import itertools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import best_time_s, parser, print_table, settings_of
from datasets_catalog.audio.decoding import read_standard
from datasets_catalog.audio.listing import find_audio_files
from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.units import SAMPLE_RATE, to_samples
from separator.loading.model_file import save_separator
from separator.models.registry import build_model

TRACK_S, TRACKS = 225, 8
_MP3 = Encoding("mp3", mp3_kbps=192)


def command_s(tracks: list[Path], model: Path, repeats: int) -> float:
    def separate() -> None:
        out = model.with_name("out")
        command = [
            sys.executable,
            "-m",
            "tacet_demucs",
            "separate",
            *tracks,
            "--model",
            model,
            "-o",
            out,
        ]
        subprocess.run(command, check=True, capture_output=True)

    seconds = []
    for _ in range(repeats):
        seconds.append(best_time_s(separate, 1))
        shutil.rmtree(model.with_name("out"))
    return min(seconds)


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--peer-tracks",
        type=int,
        default=TRACKS,
        help=f"Give HT Demucs only so many of the {TRACKS}, and scale its time past start-up.",
    )
    args = options.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        songs = (read_standard(path) for path in find_audio_files(args.corpus / "unlabeled"))
        music = max(itertools.islice(songs, 3), key=lambda audio: audio.shape[-1])
        music = music.take(range(to_samples(TRACK_S)), axis=-1, mode="wrap")
        tracks = [folder / f"{number}.mp3" for number in range(TRACKS)]
        write_audio(tracks[0], [music], SAMPLE_RATE, _MP3)
        for copy in tracks[1:]:  # with a byte more each, so that none is taken for another
            copy.write_bytes(tracks[0].read_bytes() + bytes(int(copy.stem)))
        write_audio(folder / "short.wav", [music[:, :SAMPLE_RATE] * 0], SAMPLE_RATE, Encoding())

        sizes = {}
        for preset, model in (("cpu", "band_masker"), ("paper", "htdemucs")):
            settings = settings_of(preset, [f"separator.model={model}"])
            built = build_model(settings.separator, settings.data.sources)
            save_separator(folder / f"{model}.safetensors", built, {})
            sizes[model] = sum(weight.numel() for weight in built.parameters())

        peer = folder / "htdemucs.safetensors"
        start_up_s = command_s([folder / "short.wav"], peer, 2)
        past_s = command_s(tracks[: args.peer_tracks], peer, 1) - start_up_s
        seconds = {
            "htdemucs": start_up_s + past_s * TRACKS / args.peer_tracks,
            "band_masker": command_s(tracks, folder / "band_masker.safetensors", 3),
        }
    rows = (
        [model, f"{sizes[model]:,}", s, TRACKS * TRACK_S / s, seconds["htdemucs"] / s]
        for model, s in seconds.items()
    )
    print_table(["Model", "Parameters", "Seconds", "Times real time", "Times HT Demucs"], rows)


if __name__ == "__main__":
    main()
