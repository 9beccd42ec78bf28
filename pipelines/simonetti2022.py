"""The protocol of Simonetti et al. (2022), section 2.6. Copy this script and edit it.

    python simonetti2022.py SUBJECT1.toml SUBJECT2.toml ... --out DIR

Each study needs a shank garment with `pairs`. As in the paper, calibrate on slow forward and backward walking, and
validate on the other tasks. Clusters come from three cycles of the slowest calibration trial. If the calibration has
fewer, the slowest validation trial adds its own, and is no longer held out. A method or a subject that fails is named.
"""

import argparse
import sys
from pathlib import Path

import nmsgarment

PUBLISHED = {
    "emg": {"preset": "simonetti"},
    "methods": {"hill": {"preset": "simonetti"}, "nnmf": {"preset": "simonetti"}, "nnmf-knn": {"preset": "rispens"}},
}


def main(studies: list[Path], out: Path) -> None:
    by_subject = {}
    for number, path in enumerate(studies, 1):
        study = nmsgarment.Study.from_file(path, settings=PUBLISHED)
        name = f"{number}-{path.stem}"
        try:
            by_subject[name] = study.compare(out / name, envelopes=["pairs", "nnmf"], progress=True)
        except nmsgarment.InputError as error:
            if number == len(studies) and not by_subject:
                raise
            print(f"Failed: {name}: {error}")
    pooled = nmsgarment.Comparison.pool(by_subject)
    pooled.save(out)
    print(*pooled.notes["note"].unique(), sep="\n")
    for failure in pooled.failures.itertuples():
        print(f"Failed: {failure.subject}, {failure.method}: {failure.cause}")

    if len(pooled.synergies):
        print("\nFirst test: the synergies, as the mean of the subjects")
        print(pooled.synergies.groupby("percent")[["plantar_flexion", "dorsiflexion"]].mean()[::10].round(2))

    if len(pooled.envelopes):
        print("\nSecond test: cycle-averaged envelopes of the clusters against those of the pairs")
        by_muscle = pooled.envelopes.groupby(["held_out", "muscle"])
        print(by_muscle[["cycle_r_squared", "cycle_rmse"]].quantile([0.25, 0.5, 0.75]).unstack().round(2))
        print("\nThe share of trials with r² over 0.7")
        print(by_muscle["cycle_r_squared"].agg(lambda values: (values > 0.7).mean()).unstack().round(2))

    print("\nThird test: ankle torque against inverse dynamics, cycle-averaged and frame by frame")
    ankle = pooled.torque[pooled.torque["joint"] == "ankle"]
    print(ankle.groupby(["held_out", "envelopes"])[["cycle_r_squared", "cycle_nrmse", "r2"]].median().round(3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The protocol of Simonetti et al. (2022).")
    parser.add_argument("studies", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, required=True)
    try:
        main(**vars(parser.parse_args()))
    except nmsgarment.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
