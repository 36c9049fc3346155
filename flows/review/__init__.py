"""The page in which a listener reviews the mined excerpts, and its server."""
