"""Choose thresholds on songs whose sources are known, and correct them by a listener's answers."""
