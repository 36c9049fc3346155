"""Files with several audio streams, as `.stem.mp4` has them."""

import json

import av
import numpy as np


def write_stem_file(path, stems, rate, tag=None, box=False):
    """Write lossless streams. Their names go in each one's `tag`, or in the `stem` box."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(path, "w", "mp4") as file:
        streams = [file.add_stream("alac", rate, layout="stereo") for _ in stems]
        for stream, name in zip(streams, stems, strict=True):
            stream.metadata.update({tag: name} if tag else {})
        for stream, audio in zip(streams, stems.values(), strict=True):
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(audio, "f"), "fltp", "stereo")
            frame.sample_rate, frame.pts = rate, 0
            file.mux([*stream.encode(frame), *stream.encode(None)])
    if box:
        content = path.read_bytes()
        start = content.rindex(b"moov") - 4  # it is the file's last box
        names = json.dumps({"stems": [{"name": name} for name in list(stems)[1:]]}).encode()
        user_data = _box(b"udta", _box(b"stem", names))
        path.write_bytes(content[:start] + _box(b"moov", content[start + 8 :] + user_data))


def _box(kind, content):
    return (8 + len(content)).to_bytes(4) + kind + content
