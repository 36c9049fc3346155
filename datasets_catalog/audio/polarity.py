from datasets_catalog.audio.conditioning import MIX_MARGIN as MIX_MARGIN  # noqa: F401, I001  TEMP
from datasets_catalog.audio.conditioning import STEM_MARGIN as STEM_MARGIN  # noqa: F401, I001  TEMP
from datasets_catalog.audio.conditioning import hop_correlation as hop_correlation  # noqa: F401, I001  TEMP
from datasets_catalog.audio.conditioning import inverted_hops as inverted_hops  # noqa: F401, I001  TEMP
from datasets_catalog.audio.conditioning import upright as upright  # noqa: F401, I001  TEMP
from datasets_catalog.audio.conditioning import to_mono as to_mono  # noqa: F401, I001  TEMP
