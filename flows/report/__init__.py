"""The report: one HTML file that holds its own pictures and audio."""
