"""The workspaces that released commits wrote from `write_music`, with what each release computed.

1. 1f2c502: the settings of a `cpu` workspace, a tiny detector, and its checkpoint of step 3 of 4.
2. b499b04: the paper's pipeline, stopped at step 3 of the 6 of `remix`.
3. 23082c3: a band masker that also mines, a teacher, the Demucs `waves`, controls, and `stopped`.
4. 53ad358: a `masking` detector, a teacher, a verdict, the runs `scnet` and `stopped`, and in
   `models/` some files whose settings have other names today.

The run `stopped` is at step 3 of 6. `expected.json` has the losses of unbroken runs.
"""

import json
import zipfile
from pathlib import Path

import numpy as np

from tests.released.music import write_music

_TIMES = np.arange(16_000) / 16_000
CHIRP = (0.1 * np.sin(2 * np.pi * (100 + 1500 * _TIMES) * _TIMES)).astype(np.float32)


class Archive:
    def __init__(self, version, track_s=2):
        self.version, self._track_s = version, track_s
        self.files = zipfile.Path(Path(__file__).with_name(f"version-{version}.zip"))
        self.expected = json.loads((self.files / "expected.json").read_text())

    def __str__(self):
        return f"version-{self.version}"

    def unpack(self, workspace):
        """It lands where it was not written, so extraction and labelling see moved files."""
        self.files.root.extractall(workspace)
        write_music(workspace / "music", self._track_s)
        return workspace

    def assert_stored_losses(self, workspace, folder):
        curves = json.loads((workspace / folder / "curves.json").read_text())["curves"]
        for name, points in self.expected["losses"][folder].items():
            np.testing.assert_allclose(curves[name], points, rtol=1e-4, err_msg=f"{folder} {name}")


ARCHIVES = VERSION_1, VERSION_2, VERSION_3, VERSION_4 = (
    Archive(1),
    Archive(2),
    Archive(3, track_s=4),
    Archive(4, track_s=3),
)
