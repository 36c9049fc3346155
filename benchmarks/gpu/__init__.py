"""Prove tacet on one GPU, in under nine minutes, with no network, no Prefect and no corpus."""
