from datasets_catalog.audio.container import ByteRange as Link  # noqa: F401, I001  TEMP
