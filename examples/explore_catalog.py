"""A walk through the catalog: `python examples/explore_catalog.py WORKSPACE NEW_FOLDER`.

Editors such as VS Code run each `# %%` as a notebook's cell. The workspace ends as it began.
"""

# %% What was mined?
import sys
from pathlib import Path

from torch.utils.data import DataLoader

from tacet_demucs import Catalog, ExcerptDataset, export_excerpts, verify_catalog

workspace, out = map(Path, sys.argv[1:])  # in a notebook, write the two paths here
catalog = Catalog(workspace)
print(catalog.summary())
print("Failed files:", catalog.tracks(status="failed", columns=["path", "error"]).values.tolist())

# %% Why was no more mined? Look at the track that came closest to an excerpt.
coverage = catalog.coverage().query("reason != 'not_mined'")
print(coverage.value_counts(["source", "reason"]))
closest = coverage.sort_values(["mined_s", "p_best"], ascending=[True, False]).iloc[0]
catalog.plot(closest)  # a notebook shows the figure

# %% Filters are applied while Parquet is read. The rest is pandas.
loud = catalog.excerpts(level_db=slice(-40, None))
print(catalog.excerpts(columns=["genre", "source"]).value_counts(dropna=False))

# %% Listen to the excerpt that the miner is least sure of.
doubtful = loud.loc[loud["p_min"].idxmin()]
print(doubtful["excerpt_id"], "has the shape", catalog.audio(doubtful).shape)
catalog.player(doubtful)  # a notebook shows a player

# %% Suppose that its source can be heard. Those that overlap it go with it.
before = len(catalog.excerpts())
catalog.reject(doubtful, note="heard in the example")
print(f"Rejecting it leaves {len(catalog.excerpts())} of {before} excerpts.")
catalog.restore(doubtful)

# %% Keep the surer half of each source, as files and for training.
sure = loud[loud["p_min"] >= loud.groupby("source")["p_min"].transform("median")]
export_excerpts(catalog, sure.groupby("source").head(2), out / "clips", manifest_format="csv")
sure.to_parquet(out / "sure.parquet")
print(f"Next: tacet train {workspace} --name sure --excerpts {out / 'sure.parquet'}")

# %% Or feed a trainer of your own.
batch = next(iter(DataLoader(ExcerptDataset(catalog, sure), batch_size=2, shuffle=True)))
print("A batch:", tuple(batch["audio"].shape), "without", batch["source"])

# %% Do the tables agree with the audio?
print("Findings:", verify_catalog(workspace, decode=False))
