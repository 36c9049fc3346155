from datasets_catalog.audio.conditioning import Infrasound as Infrasound  # noqa: F401, I001  TEMP
from datasets_catalog.audio.conditioning import audible as audible  # noqa: F401, I001  TEMP
