"""A Prefect flow of your own: fetch new music, then mine it and train on it with tacet's tasks.

python examples/own_flow.py WORKSPACE s3://label/deliveries COLLECTION
"""

import sys
from pathlib import Path

import fsspec
from prefect import flow, task

from tacet_demucs import tasks


@task(retries=3)
def fetch_new_music(source: str, collection: Path) -> list[str]:
    """Copy the FLAC files that the collection lacks, and give their names."""
    remote, folder = fsspec.url_to_fs(source)
    new = [f for f in remote.glob(f"{folder}/*.flac") if not (collection / Path(f).name).exists()]
    for file in new:
        remote.get_file(file, collection / ".download")
        (collection / ".download").rename(collection / Path(file).name)
    return new


@flow
def learn_from_deliveries(workspace: str, source: str, collection: Path) -> Path:
    """`collection` is a folder that the workspace mines."""
    fetched = fetch_new_music(source, collection)
    mined = tasks.extract(workspace, max_failed=0.1, wait_for=[fetched])
    trained = tasks.train.with_options(tags=["gpu"])(workspace, wait_for=[mined])
    scored = tasks.evaluate(workspace, wait_for=[trained])
    return tasks.report(workspace, wait_for=[scored])


if __name__ == "__main__":
    print(learn_from_deliveries(*sys.argv[1:]))
