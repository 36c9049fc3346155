# ruff: noqa
# TEMP: use datasets_catalog.migrations.
from datasets_catalog import migrations
from tacet_training.model_files import read_description


def stage_inputs(record, now):
    return record["inputs"]


def run_record(folder):
    return migrations.run_of_model(folder.name, read_description(folder, "separator"))


def made_of(folder):
    return {}
