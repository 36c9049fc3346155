from separator.metrics.folder_scoring import score_folders as score_folders  # noqa: F401, I001  TEMP
