"""From a C3D file's plate channels to each plate's wrench in the lab."""

import numpy as np

from nmsgarment.io.c3d_parameters import Parameters

_CHANNELS = {1: 6, 2: 6, 3: 8, 4: 6}  # by type


def plates(parameters: Parameters, analog: np.ndarray, to_m: float) -> tuple[np.ndarray, np.ndarray] | str:
    """Wrenches (time, plate, 6) and corners (plate, 4, xyz), or why there are none."""
    used = int(parameters.number("FORCE_PLATFORM:USED"))
    kinds = parameters.numbers("FORCE_PLATFORM:TYPE")[:used]
    if other := [kind for kind in kinds if kind not in _CHANNELS]:
        return f"Force plates of type {other[0]:g} are not supported, only types 1 to 4."

    def of(name: str, plate: int, size: int) -> np.ndarray:
        return parameters.numbers(f"FORCE_PLATFORM:{name}")[plate * size :][:size]

    wrenches, corners = [], []
    rows = np.atleast_1d(parameters.numeric.get("FORCE_PLATFORM:CHANNEL", [])).shape[-1]
    for plate in range(used):
        kind = int(kinds[plate]) if plate < len(kinds) else 2
        columns, origin = (
            np.nan_to_num(of("CHANNEL", plate, rows)[: _CHANNELS[kind]]).astype(int),
            of("ORIGIN", plate, 3),
        )
        sound = len(columns) == _CHANNELS[kind] and columns.min() > 0 and columns.max() <= analog.shape[1]
        if not (sound and plate < len(kinds) and len(origin) == 3 and len(of("CORNERS", plate, 12)) == 12):
            return f"The force plates cannot be read: the file does not describe plate {plate + 1} in full."
        channels = analog[:, columns - 1]
        if kind == 4:
            side = np.atleast_1d(parameters.numeric.get("FORCE_PLATFORM:CAL_MATRIX", [])).shape[-1]
            if side < 6 or len(matrix := of("CAL_MATRIX", plate, side * side)) < side * side:
                return f"The force plates cannot be read: plate {plate + 1} is of type 4, and has no CAL_MATRIX."
            channels = channels @ matrix.reshape(side, side)[:6, :6]
        origin = -origin if origin[2] > 0 else origin  # many files have the opposite sign
        force, moment = _at_surface(kind, channels, origin, of("FPCOPPOLY", plate, 12))
        corners.append(own := of("CORNERS", plate, 12).reshape(4, 3))
        x, z = own[0] - own[1], np.cross(own[0] - own[1], own[0] - own[3])
        axes = np.array([axis / np.linalg.norm(axis) for axis in (x, np.cross(z, x), z)])
        wrenches.append(np.hstack([force @ axes, (moment @ axes + np.cross(own.mean(axis=0), force @ axes)) * to_m]))
    return np.stack(wrenches, axis=1), np.array(corners) * to_m


def _at_surface(kind: int, channels: np.ndarray, origin: np.ndarray, poly: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The force, and its moment about the centre of the plate's surface, in the plate's axes."""
    zero = np.zeros(len(channels))
    if kind == 1:  # the force, the centre of pressure and the free torque
        force, (x, y, torque) = channels[:, :3], np.nan_to_num(channels[:, 3:], posinf=0, neginf=0).T
        return force, np.cross(np.column_stack([x, y, zero]), force) + np.column_stack([zero, zero, torque])
    if kind != 3:
        return channels[:, :3], channels[:, 3:] + np.cross(channels[:, :3], origin)
    # Kistler: four sensors at (±a, ±b), below the surface
    (x12, x34, y14, y23, z1, z2, z3, z4), (a, b, depth) = channels.T, origin
    force = np.column_stack([x12 + x34, y14 + y23, z1 + z2 + z3 + z4])
    moment = np.column_stack([b * (z1 + z2 - z3 - z4), a * (z2 + z3 - z1 - z4), b * (x34 - x12) + a * (y14 - y23)])
    moment += np.cross(force, [0, 0, depth])
    if len(poly) == 12:  # Kistler's correction of the centre of pressure, which is noise on an unloaded plate
        x, y = (np.where(np.abs(force[:, 2]) > 5, own / force[:, 2], 0) for own in (-moment[:, 1], moment[:, 0]))
        errors = [
            np.polyval(terms[:3], across**2) * along**3 + np.polyval(terms[3:], across**2) * along
            for terms, along, across in ((poly[:6], x, y), (poly[6:], y, x))
        ]
        moment -= np.cross(np.column_stack([*errors, zero]), force)
    return force, moment
