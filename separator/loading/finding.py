from separator.loading.reference import OwnModel as OwnModel  # noqa: F401, I001  TEMP
