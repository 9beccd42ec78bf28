"""The command line: arguments, progress and messages. Commands import what they need, so --help is quick."""

import atexit
import logging
import os
import re
import sys
from contextlib import suppress
from io import TextIOWrapper
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nmsgarment import __version__
from nmsgarment.cli import streaming
from nmsgarment.errors import InputError, concerning
from nmsgarment.runtime import startup
from nmsgarment.runtime.log import notes_logger

if TYPE_CHECKING:
    from nmsgarment.evaluation.result import Result

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Envelopes = Annotated[
    str | None,
    typer.Option(
        metavar="METHOD",
        help="auto, pairs, cnn, edn, nnmf, nnmf-knn, bipolar or a plug-in. By default the study's, pairs or auto.",
    ),
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same result.")]
Angles = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Also train this angle network, such as 3dcnn-bm, to do without motion."),
]
Layout = Annotated[
    str | None, typer.Option(metavar="NAME", help="Of a grid: shank-8x8, thigh-8x8, GR08MM1305 or ROWSxCOLUMNS.")
]
Rate = Annotated[float | None, typer.Option(metavar="HZ", help="For a file that states no rate.")]
_TORQUE = "hill, fused, hybrid, direct, hybrid-zondag, assisted, a plug-in, or none. By default the study's."
Torque = Annotated[str | None, typer.Option(metavar="METHOD", help=_TORQUE)]
Cache = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Keeps OpenSim's results. By default $NMSGARMENT_CACHE or your cache folder."),
]
Figures = Annotated[bool, typer.Option("--figures", help="Also save the mean cycles and outcomes as SVG and PDF.")]
# As torch and Python's threads word it
_OUT_OF_MEMORY = re.compile("allocate memory|(out of|not enough) memory|bad_alloc|can't start new thread")


def main() -> None:
    """Run the command that the process's arguments name. Bad input is printed, and ends it with status 2."""
    startup.share_the_cores()
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has µ and ²
    silent = logging.NullHandler()  # the commands print the notes with their results
    notes_logger.addHandler(silent)
    try:
        app(prog_name="nmsgarment")
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        remedy = "Close other programs, or give long trials a `window_s`. Earlier results are as they were."
        typer.echo(f"Error: the memory ran out. {remedy}", err=True)
        sys.exit(2)
    finally:
        notes_logger.removeHandler(silent)


def command() -> None:
    """Run `main` and end the process, without the third of a second that Python takes to unload torch."""
    statuses: list[int] = []

    @atexit.register  # first, so that it runs after every library's own
    def leave() -> None:
        if statuses:
            logging.shutdown()
            with suppress(OSError, AttributeError):  # a pipe may be closed, or there is no console
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(statuses[0])

    try:
        main()
    except SystemExit as ended:
        if isinstance(ended.code, int):
            statuses.append(ended.code)
        raise


def _listed(values: list[str] | None) -> list[str]:
    """Return the names in an option that may be repeated, or hold names with commas between them."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def _method(name: str | None) -> str | None:
    """Turn the value of --torque into the API's argument, where None means no torque at all."""
    from nmsgarment.study.config.methods import AS_NAMED

    if name is None:
        return AS_NAMED
    return None if name == "none" else name


def _save_figures(results: "list[Result]", out: Path) -> None:
    from nmsgarment.evaluation.outcomes import FIGURES_FOLDER, Outcomes

    Outcomes.from_results(results).save_figures(out / FIGURES_FOLDER)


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
    """Write a short synthetic study, and run it with no electrode pairs given."""
    from nmsgarment.runtime.files import staged
    from nmsgarment.simulation.study import write_demo

    data = out / "data"
    if any(data.glob("*")) and not (data / "demo.toml").is_file():
        raise InputError("it holds files that are not the demo's", "Choose another folder with --out.", data)
    with staged(data) as staging:
        write_demo(staging)
    typer.echo(f"Wrote a synthetic study: {data / 'demo.toml'}")
    run(data / ("demo.toml" if envelopes else "no-pairs.toml"), out, envelopes=envelopes, cache=cache)


@app.command()
def fetch(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="schreiber, schreiber/ADULT, twente, stanford-walk or ta-dynamometer.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for all data sets.")] = Path("nmsgarment-data"),
    mirror: Annotated[str | None, typer.Option(metavar="URL", help="In place of GitHub.")] = None,
) -> None:
    """Download public recordings of real people, with their study files."""
    from nmsgarment import datasets

    studies = sorted(datasets.fetch(name, out, mirror=mirror).rglob("*.toml"))
    typer.echo("\n".join([f"Please credit: {datasets.credit(name)}", *(f"Study: {path}" for path in studies)]))


@app.command()
def run(
    study: StudyPath,
    out: Out,
    envelopes: Envelopes = None,
    torque: Torque = None,
    angles: Angles = None,
    seed: Seed = 0,
    cache: Cache = None,
    figures: Figures = False,
) -> None:
    """Calibrate a model, validate it and write a report."""
    from nmsgarment.cli import head_start

    with head_start.scaling(study, cache):
        from nmsgarment.api.study import Study
        from nmsgarment.cli.messages import summarise

    opened = Study.from_file(study, cache=cache)
    results = opened.run(out, envelopes=envelopes, torque=_method(torque), angles=angles, seed=seed, progress=True)
    if figures:
        _save_figures(results, out)
    summarise(results, out / "report.html")


@app.command()
def predict(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL_DIR", help="The `model` folder that `run` or `angles` wrote.")
    ],
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file, or a recording for `angles`.")],
    out: Out,
    cache: Cache = None,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="One bipolar sensor, for a `tcn` that was trained on a grid.")
    ] = None,
    figures: Figures = False,
) -> None:
    """Apply a calibrated model. Needs no force plates."""
    with startup.importing():
        from nmsgarment.api.model import Model
        from nmsgarment.api.study import Study
        from nmsgarment.cli.messages import summarise
        from nmsgarment.runtime import model_folder
        from nmsgarment.study.saving.outputs import report_of_prediction
    if model_folder.kind_of(model) == model_folder.ANGLES:
        from nmsgarment.angles.model import predict_into

        typer.echo(f"Wrote {predict_into(out, model, study, channel)}")
    elif channel:
        raise InputError("--channel is for a model of `angles`", "Name this model's channels in the study file.")
    else:
        results = Study.from_file(study, cache=cache).predict(Model.load(model), out, progress=True)
        if figures:
            _save_figures(results, out)
        summarise(results, report_of_prediction(out))


@app.command()
def compare(
    study: StudyPath,
    out: Out,
    envelopes: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Envelope methods. By default all that suit the study.")
    ] = None,
    torque: Annotated[list[str] | None, typer.Option(metavar="A,B", help=_TORQUE)] = None,
    seed: Seed = 0,
    cache: Cache = None,
) -> None:
    """Run several methods, and put them side by side in one report."""
    from nmsgarment.api.study import Study
    from nmsgarment.cli.messages import summarise_comparison

    methods = [_method(name) for name in _listed(torque)] or [_method(None)]
    opened = Study.from_file(study, cache=cache)
    summarise_comparison(
        opened.compare(out, envelopes=_listed(envelopes), torque=methods, seed=seed, progress=True), out
    )


@app.command()
def pretrain(
    studies: Annotated[list[Path], typer.Argument(metavar="STUDY.toml...", help="One study file per subject.")],
    out: Out,
    envelopes: Annotated[str, typer.Option(metavar="METHOD", help="cnn or edn.")] = "cnn",
    seed: Seed = 0,
) -> None:
    """Train a network on several subjects, for a new subject's to start from."""
    from nmsgarment.api.study import Study

    Study.pretrain([Study.from_file(path) for path in studies], out, envelopes=envelopes, seed=seed, progress=True)
    typer.echo(f"To start from it, add to a study file:\n[methods.{envelopes}]\npretrained = '{out.resolve()}'")


@app.command()
def population(
    studies: Annotated[list[Path], typer.Argument(metavar="STUDY.toml...", help="Or folders. Three people or more.")],
    out: Out,
    credit: Annotated[str, typer.Option(metavar="TEXT", help="Whose recordings these are.")] = "",
    seed: Seed = 0,
    cache: Cache = None,
) -> None:
    """Fit the muscles' prior, `hybrid`'s network, `fused` and the bands across people."""
    from nmsgarment.api.study import Study
    from nmsgarment.experiments.subjects import study_files

    opened = [Study.from_file(path, cache=cache) for path in study_files(studies)]
    Study.fit_population(opened, out, credit=credit, seed=seed, progress=True)
    typer.echo(f"To use it, add to a study file:\n[methods]\npopulation = '{out.resolve()}'")


@app.command()
def angles(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording with EMG.")],
    target: Annotated[str, typer.Option(metavar="CHANNEL", help="The channel to predict. `inspect` lists them.")],
    out: Out,
    model: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="3dcnn-bm, graphsage-bm, cae-bm, mcnn-bm, cnn-bilstm, bilstm, cnn, lstm, tcn or ridge."
        ),
    ] = "3dcnn-bm",
    preset: Annotated[str, typer.Option(metavar="NAME", help="wei, or hodossy for tcn.")] = "default",
    window: Annotated[float | None, typer.Option(metavar="S", help="The length of a window.")] = None,
    channels: Annotated[list[str] | None, typer.Option(metavar="A,B", help="By default all other EMG.")] = None,
    target_file: Annotated[Path | None, typer.Option(metavar="FILE", help="If the target is in another file.")] = None,
    layout: Layout = None,
    pair: Annotated[
        str | None, typer.Option(metavar="A,B", help="tcn on a grid: random, middle or two electrodes.")
    ] = None,
    positions: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Of single electrodes, for 3dcnn-bm.")
    ] = None,
    tsne: Annotated[bool, typer.Option("--tsne", help="Show the network's features in the report.")] = False,
    rate: Rate = None,
    seed: Seed = 0,
) -> None:
    """Predict a joint angle from EMG: train on the first 80%, and test on the rest."""
    from nmsgarment.angles.study import AngleStudy
    from nmsgarment.cli.messages import summarise_angles

    study = AngleStudy.from_file(
        file,
        target,
        target_file=target_file,
        channels=_listed(channels),
        layout=layout,
        positions=positions,
        rate_hz=rate,
    )
    given = {"preset": preset, "window_s": window, "pair": _listed([pair]) if pair and "," in pair else pair}
    settings = {key: value for key, value in given.items() if value is not None}
    summarise_angles(study.run(out, model=model, settings=settings, seed=seed, tsne=tsne, progress=True), out)


@app.command()
def simulate(
    out: Out = Path("nmsgarment-simulated"),
    subjects: Annotated[int, typer.Option(metavar="N", min=1, max=999)] = 1,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the first subject. The others count up.")] = 0,
    tasks: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B",
            help="By default walk, slow-walk, fast-walk, run, knee-extension and mvc. "
            "There are also loaded-walk, backward-walk, standing and resisted.",
        ),
    ] = None,
    load: Annotated[
        float | None, typer.Option(metavar="SHARE", min=0, max=1, help="Add loaded-walk, with this of the body weight.")
    ] = None,
    days: Annotated[int, typer.Option(metavar="N", min=1, max=99, help="Each has its own donning.")] = 2,
    seconds: Annotated[float, typer.Option(metavar="S", min=2, max=600, help="Of each trial.")] = 6,
    marker_rate: Annotated[int, typer.Option(metavar="HZ", min=50, max=250)] = 60,
    impaired: Annotated[bool, typer.Option("--impaired", help="Antagonists fire together and out of time.")] = False,
    recorded: Annotated[
        Path | None,
        typer.Option("--from", metavar="STUDY.toml", help="Spread this study's envelopes over garments instead."),
    ] = None,
    misplaced: Annotated[
        float, typer.Option(metavar="SHARE", min=0, max=1, help="With --from: of the pairs, which are a column off.")
    ] = 0,
    redonned: Annotated[bool, typer.Option("--redonned", help="With --from: validate in a second donning.")] = False,
    cache: Cache = None,
) -> None:
    """Write synthetic subjects, each with a study file and the truth."""
    from nmsgarment.runtime.files import staged
    from nmsgarment.simulation.recorded import opened, write_garments
    from nmsgarment.simulation.study import protocol, write_subject
    from nmsgarment.simulation.tasks import LOADED_WALK, USUAL_TASKS

    if recorded and (tasks or impaired or load is not None):
        raise InputError("a recorded study has its own tasks", "Leave out --tasks, --load and --impaired.")
    if not recorded and (misplaced or redonned):
        raise InputError("--misplaced and --redonned need --from", "Name a study with it.")
    session = opened(recorded, cache) if recorded else None
    loaded = [] if load is None else [LOADED_WALK]
    plan = protocol([*(_listed(tasks) or USUAL_TASKS), *loaded], days, seconds, load)
    folders = [out / f"subject{number:02}" for number in range(1, subjects + 1)]
    for folder in folders:
        if any(folder.glob("*")) and not (folder / "truth/truth.json").is_file():
            raise InputError("it holds files that were not simulated", "Choose another folder with --out.", folder)
    for subject_seed, folder in enumerate(folders, seed):
        with staged(folder, inputs=session.recordings.paths() if session else []) as staging:
            if session:
                write_garments(session, staging, subject_seed, misplaced=misplaced, redonned=redonned)
            else:
                write_subject(staging, subject_seed, plan, impaired=impaired, marker_rate_hz=marker_rate, sensors=True)
        kind = "semi-synthetic" if session else "synthetic"
        typer.echo(f"Wrote a {kind} study: {folder / 'study.toml'}")


@app.command()
def ceinms(
    setup: Annotated[Path, typer.Argument(metavar="SETUP.xml", help="An execution or calibration setup.")],
    out: Out,
    seed: Seed = 0,
    solver: Annotated[str, typer.Option(metavar="newton|ipopt", help="For hybrid mode.")] = "newton",
    iterations: Annotated[int, typer.Option(metavar="N", min=1, help="The most steps of that solver.")] = 500,
) -> None:
    """Run a CEINMS setup, and write CEINMS's files."""
    with startup.importing():
        from nmsgarment.ceinms.setups import Setup
        from nmsgarment.learning.seeds import check_seed

    check_seed(seed)
    typer.echo("\n".join([*Setup(setup).run(out, seed=seed, solver=solver, iterations=iterations), f"Results: {out}"]))


@app.command()
def export(
    model: Annotated[Path, typer.Argument(metavar="MODEL_DIR", help="The `model` folder that `run` wrote.")],
    out: Out,
    rate: Annotated[float, typer.Option(metavar="HZ", min=10, help="Of the lengths that CEINMS will get.")] = 100,
) -> None:
    """Write a calibrated model as a CEINMS subject."""
    from nmsgarment.ceinms.export import export
    from nmsgarment.study.saving import models

    typer.echo("\n".join([*export(models.read(model), out, rate), f"Subject: {out / 'subject.xml'}"]))


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording in any of the input formats.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    layout: Layout = None,
    rate: Rate = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="Of text that is no Unicode.")] = None,
) -> None:
    """List a recording's streams, channels and events, and the signal quality of each electrode."""
    from nmsgarment import io
    from nmsgarment.garment.layout import Garment
    from nmsgarment.runtime.settings import validated

    file = io.edf.beside(file)
    with concerning(file):
        recording = io.read(file, validated(io.FileOptions, {"rate_hz": rate, "encoding": encoding}))
        from nmsgarment.cli.inspection import describe  # its filters are slow to import, and a bad file needs none

        typer.echo(describe(recording, Garment.named(layout) if layout else None, as_json=as_json))


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="One subject's recordings.")],
    out: Annotated[Path | None, typer.Option(metavar="STUDY.toml", help="By default FOLDER/study.toml.")] = None,
    mass: Annotated[float | None, typer.Option(metavar="KG", min=5, max=400, help="By default from the files.")] = None,
    side: Annotated[
        str | None, typer.Option(metavar="right|left|both", help="By default the leg with the EMG.")
    ] = None,
    height: Annotated[
        float | None, typer.Option(metavar="M", min=0.5, max=2.5, help="For joint angles with no static trial.")
    ] = None,
) -> None:
    """Look at the recordings, and write a study file for them."""
    from nmsgarment.cli.messages import summarise_draft
    from nmsgarment.drafting import draft

    path = out if out and out.suffix and not out.is_dir() else (out or folder) / "study.toml"
    summarise_draft(draft.write(folder, path, mass_kg=mass, side=side, height_m=height))


@app.command()
def cohort(
    studies: Annotated[list[Path], typer.Argument(metavar="STUDY.toml...", help="Study files, or folders of them.")],
    out: Out,
    envelopes: Envelopes = None,
    torque: Torque = None,
    angles: Angles = None,
    seed: Seed = 0,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="At once. By default one per core, to 8.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    wait: Annotated[
        float | None,
        typer.Option(metavar="S", min=0, help="While it has no worker. By default 3600 at first, then 60."),
    ] = None,
    cache: Cache = None,
    conditions: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Compare only these, as B minus A. By default all.")
    ] = None,
    measures: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Test only these, such as 'peak_*_nm_kg'. By default the main ones."),
    ] = None,
) -> None:
    """Run many subjects side by side, and compare their conditions and groups. A rerun resumes."""
    from nmsgarment.experiments.subjects import at_once, study_files
    from nmsgarment.runtime import progress, resident

    studies = study_files(studies)
    if not (scheduler or out.exists()):  # they import while this process does. A rerun may need none
        resident.start(startup.SUBJECT, startup.ONE_THREAD, count=min(at_once(jobs), len(studies)))
    with startup.importing():
        from nmsgarment.cli.messages import summarise_cohort
        from nmsgarment.experiments.cohort import run

    options: dict[str, Any] = {"envelopes": envelopes, "torque": _method(torque), "angles": angles, "seed": seed}
    options |= {"conditions": _listed(conditions), "measures": _listed(measures)}
    with progress.shown():
        found = run(studies, out, **options, jobs=jobs, scheduler=scheduler, wait_s=wait, cache=cache)
    summarise_cohort(found, out)


app.command()(streaming.live)
app.command()(streaming.replay)
