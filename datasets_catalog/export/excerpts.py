from datasets_catalog.export.audio_files import export_excerpts as export_excerpts  # noqa: F401, I001  TEMP
