from datasets_catalog.ingest.due import stem_bytes as stem_bytes  # noqa: F401, I001  TEMP
