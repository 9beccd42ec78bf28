"""The results folders of `angles` and of the comparison of placements."""

from collections.abc import Sequence
from pathlib import Path

from nmsgarment.angles.estimator import AngleDesign
from nmsgarment.angles.input import Input
from nmsgarment.angles.model import AngleModel
from nmsgarment.angles.placements import Placements
from nmsgarment.garment.layout import Layout
from nmsgarment.io import storage
from nmsgarment.io.spreadsheet import write_csv
from nmsgarment.report import angles as page
from nmsgarment.runtime.files import staged

Content = page.Content


def described(given: Input, design: AngleDesign) -> list[str]:
    """Return the report's sentences on the preset, the windows, and the channels or pairs that are read."""
    settings = design.settings
    signal = "raw EMG" if settings.signal == "raw" else "envelopes"
    windows = f"Preset {settings.preset}, with windows of {settings.window_s:g} s of {signal}."
    reads = f"Channels: {', '.join(design.channels)}"
    pair = given.pair
    if pair:
        tested = f"tested on electrodes {pair[0] + 1} and {pair[1] + 1}"
        reads = f"Trained on {len(design.pairs)} of {len(given.pairs)} pairs, and {tested}."
    return [f"{windows} A window stands for the time of its end.", reads]


def write(out: Path, content: page.Content, model: AngleModel, inputs: Sequence[Path]) -> None:
    """Write the angles, the scores, the report and the model to the folder `out`. No file of `inputs` is replaced."""
    with staged(out, inputs=inputs, outdated=["pairs.csv"]) as staging:
        storage.write(staging / "angles.sto", content.angles, convert=False)
        write_csv(staging / "metrics.csv", content.scores.drop(columns="training_s"))
        if content.pair_errors is not None:
            write_csv(staging / "pairs.csv", content.pair_errors)
        (staging / "report.html").write_text(page.render(content), "utf-8")
        model.save(staging / "model")


def write_placements(
    out: Path, found: Placements, title: str, unit: str, layout: Layout, inputs: Sequence[Path]
) -> None:
    """Write the tables and the report of a comparison of placements. No file of `inputs` is replaced."""
    tables = {"errors": found.errors, "pairs": found.pairs, "consistency": found.consistency, "tests": found.tests()}
    with staged(out, inputs=inputs) as staging:
        for name, table in tables.items():
            write_csv(staging / f"{name}.csv", table)
        (staging / "report.html").write_text(
            page.render_placements(title, unit, layout, found.notes, **tables), "utf-8"
        )
