"""The names of outcomes and curves. A name ends in its unit, so a table that is read back needs no other key."""

INVERSE_DYNAMICS, ESTIMATE = SOURCES = "inverse_dynamics", "estimate"
SOURCE_WORDS = {INVERSE_DYNAMICS: "Inverse dynamics", ESTIMATE: "Estimate"}
BY_MASS = {"nm": "N·m", "nms": "N·m·s", "w": "W", "j": "J", "n": "N"}  # these also come per kilogram
_UNITS = {f"{key}_kg": f"{unit}/kg" for key, unit in BY_MASS.items()} | BY_MASS
_UNITS |= {"deg": "°", "s": "s", "percent": "%"}
_QUANTITIES = {"nm": "Torque", "nms": "Impulse", "w": "Power", "j": "Work", "n": "Force", "deg": "Angle", "s": "Time"}
# What most studies of gait ask first. Pages show these at once.
HEADLINES = "peak_plantar_flexion_nm_kg", "peak_knee_extension_nm_kg", "ankle_work_generated_j_kg"
_REPEATS = "_in_stance", "_time_to_peak", "_force_timing"  # of what a main measure tells


def split(measure: str) -> tuple[str, str]:
    """Split a name into its stem and the key of its unit, such as "peak_knee_extension" and "nm_kg"."""
    key = next((key for key in _UNITS if measure.endswith(f"_{key}")), "")
    return measure.removesuffix(f"_{key}") if key else measure, key


def unit(measure: str) -> str:
    """Return the unit as a page shows it, such as "N·m/kg". A share has none."""
    return _UNITS.get(split(measure)[1], "")


def words(measure: str) -> str:
    """Return the name as a page shows it, such as "Peak knee extension torque"."""
    stem, key = split(measure)
    text = stem.replace("co_contraction", "co-contraction").replace("rect_fem", "rectus femoris").replace("_", " ")
    if key in ("nm", "nm_kg"):
        text += " torque"
    elif key in ("n", "n_kg") and "force" not in stem:
        text += " force"
    elif key == "deg" and not stem.endswith("_range"):
        text += " angle"
    return (text[0].upper() + text[1:]).replace("achilles", "Achilles")


def heading(measure: str) -> str:
    """Return the `words` with the `unit` in brackets."""
    return f"{words(measure)} ({unit(measure)})" if unit(measure) else words(measure)


def axis(measure: str) -> str:
    """Return the label of a figure's axis, such as "Torque (N·m/kg)"."""
    quantity = _QUANTITIES.get(split(measure)[1].removesuffix("_kg"))
    return f"{quantity} ({unit(measure)})" if quantity else unit(measure) or "Share"


def is_main(measure: str) -> bool:
    """Tell whether a measure is shown and tested by default. The others say much the same in another form."""
    return split(measure)[1] not in BY_MASS and not any(part in measure for part in _REPEATS)


def is_of_motion(measure: str) -> bool:
    """Tell whether a measure comes from the motion alone, and so is the same under both sources."""
    return split(measure)[1] == "deg" or measure.startswith(("stride_time", "stance_time", "stance_share"))


def kind(curve: str) -> str:
    """Name the figure that a curve is in: "angles", "torques", "powers", "muscle_forces", "loads", or "" for none."""
    if curve.endswith("_force_n_kg"):
        return "muscle_forces"
    return {"deg": "angles", "nm_kg": "torques", "w_kg": "powers", "n_kg": "loads"}.get(split(curve)[1], "")
