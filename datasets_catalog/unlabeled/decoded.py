from datasets_catalog.unlabeled.track import decode as decode  # noqa: F401, I001  TEMP
from datasets_catalog.unlabeled.track import decode_file as decode_file  # noqa: F401, I001  TEMP
from datasets_catalog.unlabeled.track import DecodedTrack as DecodedTrack  # noqa: F401, I001  TEMP
