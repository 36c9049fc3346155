"""Scores of separated stems: with references, as museval computes them, and without."""
