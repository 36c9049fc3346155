"""Plan training runs and their controls, compare them, and keep their rounds."""
