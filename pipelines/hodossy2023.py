"""The comparisons of Hodossy et al. (2023), section II-F. Copy this script and edit it.

    python hodossy2023.py GRID1.mat GRID2.mat ... --target CHANNEL --out DIR [--layout NAME] [--preset default]

Each file is one subject and muscle, with a grid's monopolar signals and the knee angle.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

import nmsgarment

BY_CONSISTENCY = ["consistent", "middle", "inconsistent"]


def main(files: list[Path], target: str, out: Path, layout: str | None, preset: str, steps: int | None) -> None:
    settings = {"preset": preset} | ({"epochs": 1, "fewest_steps": steps} if steps else {})
    studies = {
        f"{number}-{path.stem}": nmsgarment.AngleStudy.from_file(path, target, layout=layout)
        for number, path in enumerate(files, 1)
    }
    by_window = []
    for window_s, conditions in ((0.25, BY_CONSISTENCY), (0.5, [*BY_CONSISTENCY, "random"])):
        tables = []
        for name, study in studies.items():
            windowed = settings | {"window_s": window_s}
            found = study.compare_placements(out / name / f"{window_s}s", conditions=conditions, settings=windowed)
            tables.append(found.errors.assign(recording=name))
            print(*found.notes, sep="\n")
        errors = pd.concat(tables)
        shared = errors[errors["condition"].isin(BY_CONSISTENCY)]
        by_window.append(shared.assign(condition=shared["condition"] + f" {window_s} s"))
        errors.to_csv(out / f"errors_{window_s}s.csv", index=False)
        print(f"Windows of {window_s} s: the median RMS error")
        print(errors.groupby(["model", "condition"])[["own_rmse", "all_pairs_rmse"]].median().round(3))
        for of, compared in (("own_rmse", BY_CONSISTENCY), ("all_pairs_rmse", ["random", "middle"])):
            tests = replace(found, errors=errors[errors["condition"].isin(compared)]).tests(of)
            if len(tests):
                print(f"\nIs `first` lower in {of}?\n{tests.round(4).to_string(index=False)}")
    tests = replace(found, errors=pd.concat(by_window)).tests("own_rmse")
    tests.to_csv(out / "window_tests.csv", index=False)
    longer = tests[tests["first"].str.replace("0.5 s", "0.25 s") == tests["second"]]
    print(f"\nAcross both windows: is the longer one's own_rmse lower?\n{longer.round(4).to_string(index=False)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The comparisons of Hodossy et al. (2023).")
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--target", required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--layout", help="GR08MM1305 is found from the channels' names")
    parser.add_argument("--preset", default="hodossy")
    parser.add_argument("--steps", type=int, help="in place of the preset's epochs")
    try:
        main(**vars(parser.parse_args()))
    except nmsgarment.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
