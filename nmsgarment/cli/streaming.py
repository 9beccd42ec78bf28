"""The commands on Lab Streaming Layer."""

import re
from contextlib import suppress
from dataclasses import replace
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
        list[str] | None, typer.Option(metavar="SOURCE=NAME", help="Of a garment, or of bipolar. Or its source ID.")
    ] = None,
    unit: Annotated[str | None, typer.Option(metavar="V|mV|uV", help="Of the EMG, whatever its streams state.")] = None,
    rate: Annotated[list[str] | None, typer.Option(metavar="NAME=HZ", help="For a stream that misstates it.")] = None,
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

    named = _pairs("--stream", stream or [], "SOURCE=NAME, such as shank=SAGA-1")
    rates_hz = _rates_hz(rate or [])
    saved = models.read(model)
    cache = cache or default_folder()
    config = read_study(study, {}, saved.manifest.skeleton.side if saved.manifest.skeleton else None) if study else None
    wearable = causal.wearable(saved, cache, config, named)
    wearable = replace(wearable, wanted=replace(wearable.wanted, emg_unit=unit, rates_hz=rates_hz))
    out = out or Path(f"live-{datetime.now():%Y%m%d-%H%M%S}")
    service.run(wearable, service.Options(out, port, donning, network, wait, seconds, idle), typer.echo)


def _pairs(option: str, values: list[str], form: str) -> dict[str, str]:
    """Split the values of an option that has this `form`, with a = in it."""
    for text in values:
        if "=" not in text:
            raise InputError(f"{option} cannot be '{text}'", f"Give {form}.")
    return dict(text.split("=", 1) for text in values)


def _rates_hz(values: list[str]) -> dict[str, float]:
    """Turn the values of --rate into rates by stream."""
    form = "NAME=HZ, such as SAGA=1000"
    rates = _pairs("--rate", values, form)
    for rate in rates.values():
        if not re.fullmatch(r"[1-9]\d*(\.\d*)?", rate):
            raise InputError(f"a rate cannot be '{rate}'", f"Give {form}.")
    return {name: float(rate) for name, rate in rates.items()}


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
