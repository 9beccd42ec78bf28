"""The command line: arguments, progress and messages. Commands import what they need, so --help is quick."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nmsgarment import __version__
from nmsgarment.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Envelopes = Annotated[
    str | None,
    typer.Option(metavar="METHOD", help="bipolar, pairs or cnn. By default pairs with a garment, else bipolar."),
]
Cache = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Keeps OpenSim's results. By default $NMSGARMENT_CACHE or your cache folder."),
]


def main() -> None:
    try:
        app(prog_name="nmsgarment")
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"nmsgarment {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Ankle and knee torque from an EMG leg garment."""


@app.command()
def demo(out: Out = Path("nmsgarment-demo"), envelopes: Envelopes = None, cache: Cache = None) -> None:
    """Write a short synthetic study and run it."""
    from nmsgarment.simulation.demo import write_study
    from nmsgarment.study.files import staged

    data = out / "data"
    if any(data.glob("*")) and not (data / "demo.toml").is_file():
        raise InputError("it holds files that are not the demo's", "Choose another folder with --out.", data)
    with staged(data) as staging:
        write_study(staging)
    typer.echo(f"Wrote a synthetic study: {data / 'demo.toml'}")
    run(data / "demo.toml", out, envelopes=envelopes, cache=cache)


@app.command()
def run(
    study: StudyPath,
    out: Out,
    envelopes: Envelopes = None,
    torque: Annotated[str, typer.Option(metavar="METHOD", help="hill: a calibrated Hill-type model.")] = "hill",
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same result.")] = 0,
    cache: Cache = None,
) -> None:
    """Calibrate a model, validate it and write a report."""
    from nmsgarment.cli.messages import summarise
    from nmsgarment.study import Study

    opened = Study.from_file(study, cache=cache)
    summarise(opened.run(out, envelopes=envelopes, torque=torque, seed=seed, progress=True), out)


@app.command()
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL_DIR", help="The `model` folder that `run` wrote.")],
    study: StudyPath,
    out: Out,
    cache: Cache = None,
) -> None:
    """Apply a calibrated model. Needs no force plates."""
    from nmsgarment.cli.messages import summarise
    from nmsgarment.study import Model, Study

    summarise(Study.from_file(study, cache=cache).predict(Model.load(model), out, progress=True), out)


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A C3D, TRC, MOT, STO, ANC, CSV or Poly5 file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """List a recording's streams, channels and events."""
    from nmsgarment import io
    from nmsgarment.cli.inspection import describe

    typer.echo(describe(io.read(file), as_json=as_json))
