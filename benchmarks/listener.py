"""`tacet review` with a simulated listener, on simulated collections that are about 80% pure.

Mistakes come as they do in real music: most fill whole tracks that the miner cannot hear, and the
miner is on average less sure of those. Each trial draws a new collection. The listener knows the
truth, answers the sample, and answers the other runs of each track with a yes.
"""

from argparse import ArgumentParser
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import print_table
from datasets_catalog.calibration.answers import Answers, heard_purity, raised_threshold
from datasets_catalog.calibration.review import Sample

PRECISION, THRESHOLD = 0.95, 0.5


class Trial(NamedTuple):
    purity: float
    is_held: bool
    """Whether the interval holds that purity."""
    purity_after: float
    pure_share_lost: float
    n_answers: int


def collection(rng: np.random.Generator, n_tracks: int, separation: float) -> pd.DataFrame:
    """Excerpts. The log-odds of pure runs are higher by `separation` standard deviations."""
    runs = pd.DataFrame({"track": np.arange(n_tracks).repeat(rng.geometric(0.4, n_tracks))})
    is_unheard = rng.permutation(n_tracks) < round(0.18 * n_tracks)
    runs["is_pure"] = ~is_unheard[runs["track"]] & (rng.random(len(runs)) > 0.025)
    spread = 0.8 * rng.normal(size=n_tracks)[runs["track"]] + 0.6 * rng.normal(size=len(runs))
    runs["log_odds"] = np.logaddexp(0, spread + separation * runs["is_pure"])
    runs["run_start_s"], runs["n"] = 100.0 * np.arange(len(runs)), rng.geometric(0.06, len(runs))
    rows = runs.loc[runs.index.repeat(runs["n"].clip(upper=100))].reset_index(drop=True)
    return rows.assign(
        excerpt_id=[f"{salt}-{i}" for salt in [rng.integers(1 << 30)] for i in rows.index],
        track_id=rows["track"].astype(str),
        start_s=rows["run_start_s"] + 0.5 * rows.groupby("run_start_s").cumcount(),
        run_duration_s=60.0,
        p_min=expit(rows["log_odds"] * rng.uniform(0.9, 1.1, len(rows))),
        threshold=THRESHOLD,
    )


def trial(seed: int, n_tracks: int, separation: float, n_sampled: int = 60) -> Trial:
    rows, answers = collection(np.random.default_rng(seed), n_tracks, separation), Answers()
    sample, truth = Sample("vocals", rows, "miner"), rows.set_index("excerpt_id")["is_pure"]
    sample.draw(answers, n_sampled)
    for waiting in (sample.unanswered, sample.follow_ups):
        for question in waiting(answers):
            answers.record(question, "no" if truth[question.excerpt_id] else "yes")
    given = answers.answered()
    found = heard_purity(each for each in given if each.is_random)
    threshold = raised_threshold(given, "miner", THRESHOLD, PRECISION)
    rejected = [each.run_start_s for each in given if each.heard == "yes"]
    left = rows[~rows["run_start_s"].isin(rejected) & (rows["p_min"] >= (threshold or 2))]
    assert found
    return Trial(
        truth.mean(),
        found.low <= truth.mean() <= found.high,
        left["is_pure"].mean() if len(left) else 1.0,
        1 - left["is_pure"].sum() / truth.sum(),
        len(given),
    )


def main() -> None:
    options = ArgumentParser(description=__doc__)
    options.add_argument("--trials", type=int, default=100)
    args, rows = options.parse_args(), []
    for n_tracks, separation in ((20, 2), (300, 2), (300, 1), (300, 0)):
        trials = pd.DataFrame(trial(seed, n_tracks, separation) for seed in range(args.trials))
        mean, n_pure = trials.mean(), (trials["purity_after"] >= PRECISION).sum()
        after = f"{mean['purity_after']:.3f}", n_pure, mean["pure_share_lost"]
        before = n_tracks, separation, mean["purity"], round(mean["n_answers"])
        rows.append([*before, trials["is_held"].sum(), *after])
    header = ["Tracks", "Separation", "True purity", "Answers", "Intervals that hold it"]
    print_table([*header, "Purity after", "Trials at 95% or more", "Pure share lost"], rows)


if __name__ == "__main__":
    main()
