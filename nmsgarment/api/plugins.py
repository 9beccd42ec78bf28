"""Registering a user's own methods and readers. Each imports what it needs, so a reader does not load torch."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from nmsgarment.errors import PluginError
from nmsgarment.io.plugins import READER_PLUGINS, Reader
from nmsgarment.runtime.plugins import Plugins

if TYPE_CHECKING:
    from nmsgarment.envelopes.interface import EnvelopeMethod
    from nmsgarment.evaluation.result import Result
    from nmsgarment.signals import TimeSeries
    from nmsgarment.torque.base import TorqueMethod

_NAME = re.compile(r"[a-z][a-z0-9_-]*")


def register_envelope_method(name: str, method: "type[EnvelopeMethod]") -> None:
    """Make your own envelope method known in this process.

    For the commands, announce it in the entry-point group ``nmsgarment.envelope_methods`` instead.

    Parameters
    ----------
    name : str
        For `envelopes=` and `[methods.NAME]`: a lower-case letter, then letters, digits, - and _.
    method : type
        A subclass of `EnvelopeMethod`. It replaces an earlier one of that name.

    Raises
    ------
    PluginError
        If the name is taken or malformed, or the class is incomplete.

    Examples
    --------
    >>> class Tibialis(nmsgarment.EnvelopeMethod):
    ...     def predict(self, trial):
    ...         return dataclasses.replace(trial.envelopes.select(["6"]), channels=("TA",))
    >>> nmsgarment.register_envelope_method("tibialis", Tibialis)
    >>> nmsgarment.extract_envelopes("walk1_shank.poly5", method="tibialis").channels
    ('TA',)
    """
    from nmsgarment.envelopes.methods import ENVELOPE_PLUGINS

    _register_method(ENVELOPE_PLUGINS, name, method)


def register_torque_method(name: str, method: "type[TorqueMethod]") -> None:
    """Make your own torque method known in this process.

    For the commands, announce it in the entry-point group ``nmsgarment.torque_methods`` instead.

    Parameters
    ----------
    name : str
        For `torque=` and `[methods.NAME]`: a lower-case letter, then letters, digits, - and _.
    method : type
        A subclass of `TorqueMethod`. It replaces an earlier one of that name.

    Raises
    ------
    PluginError
        If the name is taken or malformed, or the class is incomplete.

    Examples
    --------
    >>> nmsgarment.register_torque_method("ridge", MyRidge)  # doctest: +SKIP
    >>> model = study.fit(torque="ridge")  # doctest: +SKIP
    """
    from nmsgarment.torque.methods import TORQUE_PLUGINS

    _register_method(TORQUE_PLUGINS, name, method)


def register_reader(suffix: str, reader: Reader) -> None:
    """Make your own file format known in this process.

    For the commands, announce it in the entry-point group ``nmsgarment.readers`` instead, named by the suffix
    without its dot.

    Parameters
    ----------
    suffix : str
        Such as ".emg". For a built-in suffix, your reader is asked first.
    reader : callable
        It takes the file's `pathlib.Path` and its `FileOptions`. It returns a `Recording`, or a `TimeSeries` or a
        DataFrame as `Study.from_data` takes them, or None to leave the file to the built-in reader.

    Raises
    ------
    PluginError
        If the suffix is malformed, or `reader` is no function.

    Examples
    --------
    >>> def read_raw(path, options):
    ...     data = np.fromfile(path, "<f4").reshape(-1, 2)
    ...     return nmsgarment.TimeSeries(data=data, channels=("TA", "SOL"), rate_hz=options.rate_hz, unit="uV")
    >>> nmsgarment.register_reader(".raw", read_raw)
    >>> np.ones((100, 2), "<f4").tofile("walk.raw")
    >>> nmsgarment.read("walk.raw", rate_hz=1000).analog.units
    ('V', 'V')
    """
    if not re.fullmatch(r"\.?[\w-]+", suffix):
        raise PluginError(f"'{suffix}' is no suffix", "Give what follows the last dot of the files' names, as .emg.")
    READER_PLUGINS.register(suffix.lower().lstrip("."), reader)


def register_output(name: str, function: "Callable[[Result], TimeSeries | None]") -> None:
    """Add an output of your own in this process. It becomes an attribute of every `Result`, a plot and a file.

    For the commands, announce it in the entry-point group ``nmsgarment.outputs`` instead.

    Parameters
    ----------
    name : str
        For `result.NAME`, `result.plot(NAME)` and `TRIAL/NAME.sto`: a lower-case letter, then letters, digits and _.
    function : callable
        It takes a `Result`, and returns a `TimeSeries` of (time, channel), or None if the trial lacks what it needs.
        It replaces an earlier one of that name.

    Raises
    ------
    PluginError
        If the name is taken or malformed, or `function` is no function.

    Examples
    --------
    >>> def forces_in_kn(result):
    ...     forces = result.muscle_forces
    ...     return forces and dataclasses.replace(forces, data=forces.data / 1000, unit="kN")
    >>> nmsgarment.register_output("forces_in_kn", forces_in_kn)
    >>> result.forces_in_kn.unit
    'kN'
    """
    from nmsgarment.analysis.outputs import OUTPUT_PLUGINS, OUTPUTS
    from nmsgarment.evaluation.result import Result

    if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise PluginError(f"an output cannot be named '{name}'", "Use lower-case letters, digits and _.")
    files = [output.file.partition(".")[0] for output in OUTPUTS.values()]
    taken = {*OUTPUTS, *files, *dir(Result), *Result.__dataclass_fields__}
    if name in taken or name.startswith(("moment_arms_", "torques_")):
        raise PluginError(f"the name '{name}' is taken", "Choose another.")
    OUTPUT_PLUGINS.register(name, function)


def _register_method(plugins: Plugins[Any], name: str, method: type) -> None:
    """Register an envelope or torque method, unless its name is malformed, reserved or of the other kind."""
    from nmsgarment.study.config.methods import RESERVED_NAMES, plugins_with

    if not _NAME.fullmatch(name):
        raise PluginError(f"a method cannot be named '{name}'", "Use lower-case letters, digits, - and _.")
    if name in RESERVED_NAMES or plugins_with(name) not in (None, plugins):
        raise PluginError(f"the name '{name}' is taken", "Choose another.")
    plugins.register(name, method)
