from datasets_catalog.audio.writing import data_uri as data_uri  # noqa: F401, I001  TEMP
from datasets_catalog.audio.writing import mp3_uri as mp3_uri  # noqa: F401, I001  TEMP
from datasets_catalog.audio.writing import Player as Player  # noqa: F401, I001  TEMP
