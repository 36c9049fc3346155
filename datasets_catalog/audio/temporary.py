from datasets_catalog.audio.seeking import TemporaryAudio as TemporaryAudio  # noqa: F401, I001  TEMP
