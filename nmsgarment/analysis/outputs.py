"""The table of a trial's outputs. Each entry is an attribute of `Result`, and may be a file and a plot.

A new output is one function of the trial, and one entry here. Users add theirs with `register_output`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nmsgarment.analysis import loads, muscles
from nmsgarment.errors import PluginError
from nmsgarment.runtime.plugins import Plugins
from nmsgarment.signals import TimeSeries

Compute = Callable[[Any], TimeSeries | None]  # of a `Result`


@dataclass(frozen=True)
class Output:
    """One series that a trial may have.

    Attributes
    ----------
    file : str
        Its name in the trial's folder, or empty if it is not written. With `{joint}` in it, the series is (time,
        channel, coordinate), and each coordinate has a file.
    axis : str or None
        The label of its plot's vertical axis. If it is empty, each channel has its unit. With None it has no plot.
    compute : callable, optional
        What works it out from the trial. Without one, a stage gives it.
    margin : str
        The output that is half of its 90% interval, if it has one. Its plot shows that.
    """

    file: str = ""
    axis: str | None = None
    compute: Compute | None = None
    margin: str = ""


OUTPUTS = {
    # From the EMG
    "envelopes": Output("envelopes.sto", "Of calibration peak"),
    # From the motion
    "kinematics": Output("kinematics.mot", ""),
    "lengths": Output("lengths.sto", "Length (m)"),
    "moment_arms": Output("moment_arms_{joint}.sto"),
    "marker_errors": Output(),
    # From inverse dynamics
    "reference": Output(),
    "inverse_dynamics": Output("inverse_dynamics.sto", "Torque (N·m)"),  # the reference, and then the hip
    "imported_reference": Output(),  # the user's own, where ours is used
    "reference_with_earlier_forces": Output(),  # see `dynamics.PROBED_LAG_S`
    # From the torque method
    "torque": Output("torques.sto"),
    "torque_margin": Output("torque_margins.sto"),
    "remainder": Output("torque_remainder.sto"),
    "learned_share": Output(),  # of the torque, from the joint angles
    "calibration_distance": Output("calibration_distance.sto", "Distance"),
    "muscle_forces": Output("muscle_forces.sto", "Force (N)", margin="muscle_force_margins"),
    "muscle_force_margins": Output("muscle_force_margins.sto"),
    "excitations": Output("excitations.sto", "Excitation"),
    "measured_excitations": Output(),  # before a method that tracks has changed them
    "activations": Output("activations.sto", "Activation"),
    "passive_forces": Output("passive_forces.sto", "Passive force (N)"),
    "fibre_lengths": Output("normalised_fibre_lengths.sto", "Of optimal length"),
    "fibre_lengths_m": Output("fibre_lengths.sto", "Fibre length (m)"),
    "tendon_strains": Output("tendon_strains.sto", "Strain"),
    "muscle_stiffness": Output(axis="Stiffness (N/m)"),
    # From the skeleton, for a method with muscles
    "moment_arm_slopes": Output(),  # (time, muscle, estimated joint)
    "knee_lines": Output(),  # see `skeleton.lines.KneeLines`
    "knee_reaction": Output(),  # see `Chain.reaction`
    # From those
    "joint_loads": Output("joint_loads.sto", "Force (N)", loads.joint_loads, margin="joint_load_margins"),
    "joint_load_margins": Output("joint_load_margins.sto", None, loads.joint_load_margins),
    "fibre_velocities": Output("fibre_velocities.sto", "Lengthening (m/s)", muscles.fibre_velocities),
    "muscle_powers": Output("muscle_powers.sto", "Power (W)", muscles.muscle_powers),
    "joint_powers": Output("joint_powers.sto", "Power (W)", muscles.joint_powers),
    "co_contraction": Output("co_contraction.sto", "Share that cancels", muscles.co_contraction),
    "joint_stiffness": Output("joint_stiffness.sto", "Stiffness (N·m/rad)", muscles.joint_stiffness),
}

OUTPUT_PLUGINS: Plugins[Compute] = Plugins(
    "output", "nmsgarment.outputs", lambda plugin: "" if callable(plugin) else "is no function"
)


def output_names() -> list[str]:
    """List the built-in outputs, and then the users' own."""
    return list(dict.fromkeys([*OUTPUTS, *OUTPUT_PLUGINS.names()]))


def output_named(name: str) -> Output:
    """Return the entry of one of the `output_names`. A user's own is written as NAME.sto, and has a plot."""
    if name in OUTPUTS:
        return OUTPUTS[name]
    function = OUTPUT_PLUGINS.load(name)

    def checked(result: Any) -> TimeSeries | None:
        series = function(result)
        if series is not None and not (isinstance(series, TimeSeries) and series.data.ndim == 2):
            cause = f"the output '{name}' gave no TimeSeries of (time, channel)"
            raise PluginError(cause, "Return one, or None for a trial that lacks what it needs.")
        return series

    return Output(f"{name}.sto", "", checked)
