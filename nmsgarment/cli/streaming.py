"""The commands on Lab Streaming Layer."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from nmsgarment.errors import InputError

Network = Annotated[bool, typer.Option("--network", help="Use streams beyond this machine too.")]
Cache = Annotated[Path | None, typer.Option(metavar="DIR", help="Keeps OpenSim's results.")]


def live(
    model: Annotated[Path, typer.Argument(metavar="MODEL_DIR", help="Calibrated with inertial sensors.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the recording. By default live-DATE-TIME.")
    ] = None,
    donning: Annotated[
        str, typer.Option(metavar="check|new|same", help="Correct what has clearly moved, everything, or nothing.")
    ] = "check",
    study: Annotated[
        Path | None, typer.Option(metavar="STUDY.toml", help="Its [bipolar], [garment] and [imu] name the channels.")
    ] = None,
    stream: Annotated[
        list[str] | None, typer.Option(metavar="SOURCE=NAME", help="Of a garment, or of bipolar.")
    ] = None,
    port: Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="Of the page. By default a free one.")] = 0,
    seconds: Annotated[float | None, typer.Option(metavar="S", min=0, help="End after so long.")] = None,
    idle: Annotated[float | None, typer.Option(metavar="S", min=0, help="End after so long with no samples.")] = None,
    wait: Annotated[float, typer.Option(metavar="S", min=0, help="For the streams to appear.")] = 60,
    network: Network = False,
    cache: Cache = None,
) -> None:
    """Estimate torque from streams of EMG and inertial data, and show, publish and record it."""
    from datetime import datetime

    from nmsgarment.live import service
    from nmsgarment.runtime.cache import default_folder
    from nmsgarment.study import causal
    from nmsgarment.study.config.reading import read_study
    from nmsgarment.study.saving import models

    named = _stream_names(stream or [])
    saved = models.read(model)
    cache = cache or default_folder()
    config = read_study(study, {}, saved.manifest.skeleton.side if saved.manifest.skeleton else None) if study else None
    wearable = causal.wearable(saved, cache, config, named)
    out = out or Path(f"live-{datetime.now():%Y%m%d-%H%M%S}")
    service.run(wearable, service.Options(out, port, donning, network, wait, seconds, idle), typer.echo)


def _stream_names(options: list[str]) -> dict[str, str]:
    """Turn the values of --stream, each SOURCE=NAME, into the streams' names by source."""
    named = {}
    for text in options:
        if "=" not in text:
            raise InputError(f"--stream cannot be '{text}'", "Give SOURCE=NAME, such as shank=SAGA-1.")
        source, _, name = text.partition("=")
        named[source] = name
    return named


def replay(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    trial: Annotated[str | None, typer.Option(metavar="NAME", help="By default the first that validates.")] = None,
    loop: Annotated[bool, typer.Option("--loop", help="Play it again and again.")] = False,
    wait: Annotated[float, typer.Option(metavar="S", min=0, help="For a reader. 0 plays at once.")] = 120,
    network: Network = False,
    cache: Cache = None,
) -> None:
    """Play a recorded trial as streams, to try `live` with no hardware."""
    from nmsgarment.live.replay import play
    from nmsgarment.simulation.recorded import opened
    from nmsgarment.study import causal

    with suppress(KeyboardInterrupt):
        play(causal.streams_of(opened(study, cache), trial), network=network, loop=loop, wait_s=wait, say=typer.echo)
