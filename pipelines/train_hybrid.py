"""Train a network through several people's Hill models, and score it on the last one. Copy this and edit it."""

import argparse
from pathlib import Path

import torch

import nmsgarment

parser = argparse.ArgumentParser(description=__doc__, epilog="One study alone compares `hybrid` with `hill`.")
parser.add_argument("studies", nargs="+", metavar="STUDY.toml")
parser.add_argument("--out", type=Path, required=True)
for flag, kind, default in ("envelopes", str, None), ("device", str, "cpu"), ("steps", int, 400), ("seed", int, 0):
    parser.add_argument(f"--{flag}", type=kind, default=default)


def across_people(studies: list[nmsgarment.Study], args: argparse.Namespace) -> None:
    windows = nmsgarment.StudyWindows(studies, envelopes=args.envelopes, seed=args.seed)
    taught = [window for window in windows if window["study"] < len(studies) - 1]
    torch.manual_seed(args.seed)
    gains = torch.nn.Sequential(torch.nn.Linear(3, 32), torch.nn.SiLU(), torch.nn.Linear(32, len(windows.muscles)))
    layer = nmsgarment.HillLayer(windows.muscles).to(args.device)  # its offsets add to each person's own muscles

    def torque(batch: dict) -> torch.Tensor:  # the angles only scale the EMG, so a silent muscle stays silent
        drive = batch["envelopes"] @ batch["drive"] * gains(4 * batch["angles"]).exp() / 2
        return layer(drive.tanh(), batch["lengths"], batch["moment_arms"], batch["parameters"]).cpu()

    optimiser = torch.optim.Adam(gains.parameters(), lr=0.01)
    optimiser.add_param_group({"params": layer.parameters(), "lr": 0.003})
    for items in torch.randint(len(taught), (args.steps, 8)):
        batch = torch.utils.data.default_collate([taught[item] for item in items])
        errors_nm_kg = (torque(batch) - batch["reference"]) / batch["mass_kg"][:, None, None]
        moved = sum(offset.square().mean() for offset in layer.parameters())
        optimiser.zero_grad()
        (errors_nm_kg[batch["mask"]].square().mean() + 0.01 * moved).backward()
        optimiser.step()
    scores = windows.score(torque, [len(studies) - 1])
    args.out.mkdir(parents=True, exist_ok=True)
    scores.to_csv(args.out / "metrics.csv", index=False)
    print(scores[["trial", "joint", "stance_r2", "hill_stance_r2", "mean_curve_stance_r2"]].round(3).to_string())


def one_person(study: nmsgarment.Study, args: argparse.Namespace) -> None:
    found = study.compare(args.out, envelopes=[args.envelopes or "cnn"], torque=["hill", "hybrid"], seed=args.seed)
    scores = found.torque[found.torque["held_out"].astype(bool)][["torque", "trial", "joint", "r2", "nrmse"]]
    print(*found.notes["note"].unique(), scores.round(3).to_string(index=False), sep="\n")
    if len(found.failures):
        parser.exit(1, "\n".join(found.failures["cause"]))


if __name__ == "__main__":
    args = parser.parse_args()
    settings = {"methods": {"hybrid": {"device": args.device, "fewest_steps": args.steps}}}
    try:
        studies = [nmsgarment.Study.from_file(path, settings=settings) for path in args.studies]
        across_people(studies, args) if len(studies) > 1 else one_person(studies[0], args)
    except nmsgarment.InputError as error:
        parser.exit(2, f"Error: {error}\n")
