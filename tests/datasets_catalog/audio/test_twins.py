import numpy as np
import pytest

from datasets_catalog.audio import twins
from datasets_catalog.audio.acoustic_fingerprint import track_fingerprint
from tests.extraction.support import song


def mono(seed):
    return song(seed, 40, rate=16_000).mean(axis=1)


@pytest.mark.parametrize("late", [0, 512, 1024, 1536])
def test_a_shortened_copy_is_a_twin_wherever_it_starts(late):
    """A fingerprint has a frame every 2,048 samples."""
    audio = {"a": mono(0), "b": mono(1), "c": mono(0)[100 * 2048 + late :]}
    prints = {key: track_fingerprint([each]) for key, each in audio.items()}
    sketches = {key: twins.sketch(each) for key, each in prints.items()}
    assert twins.recordings(sketches, {}, prints.get) == {"a": "a", "b": "b", "c": "a"}
    cut_s = (100 * 2048 + late) / 16_000
    assert twins.align(prints["c"], prints["a"])[1] == pytest.approx(cut_s, abs=0.04)
    assert twins.align(prints["a"], prints["c"])[1] == pytest.approx(-cut_s, abs=0.04)


def test_twins_among_thousands_are_found_without_comparing_the_others():
    rng, opened = np.random.default_rng(0), []
    bits = rng.random((5000, 512)) < 0.5
    bits[4000:4020] = bits[:20] ^ (rng.random((20, 512)) < 0.1)
    sketches = {f"{number:04d}": np.packbits(row).tobytes() for number, row in enumerate(bits)}

    def fingerprint(key):
        opened.append(key)
        return np.random.default_rng(int(key) % 4000).integers(-40, 40, (30, 32), np.int8)

    found = twins.recordings(sketches, {}, fingerprint)
    pairs = {int(key): int(name) for key, name in found.items() if key != name}
    assert pairs == {4000 + number: number for number in range(20)} and len(opened) == 40
