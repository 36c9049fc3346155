"""Each stage as plain functions: what it depends on, and its work."""
