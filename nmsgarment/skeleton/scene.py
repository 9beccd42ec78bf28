"""The leg, its markers and the plates' forces at a few instants of one contact, as they were recorded."""

from dataclasses import dataclass

import numpy as np

from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs
from nmsgarment.skeleton import lab, pressure
from nmsgarment.skeleton.motion import Motion

_INSTANTS = (0.2, 0.5, 0.8)  # of the contact


@dataclass(frozen=True)
class Scene:
    """What a figure of one contact shows. x is forward, y up and z right, and the arrays' first axis is the instant."""

    time_s: np.ndarray
    leg_m: np.ndarray  # hip, knee, ankle, heel, toe and the ankle again
    other_foot_m: np.ndarray  # heel and toe
    centre_m: np.ndarray  # of mass
    markers_m: np.ndarray
    points_m: np.ndarray  # each plate's centre of pressure
    forces: np.ndarray  # in body weights
    corners_m: np.ndarray  # (plate, 4, xyz), the same at all instants

    @classmethod
    def of(
        cls,
        motion: Motion,
        side: str,
        forces: TimeSeries,
        corners_m: np.ndarray | None,
        stance: np.ndarray,
        weight_n: float,
    ) -> "Scene | None":
        """Take the scene from the longest `stance`, or else from a loaded plate. None if the leg cannot be drawn."""
        if motion.body is None or side not in motion.feet:
            return None
        clock = motion.body
        seen = complete(motion.body.data) & complete(motion.feet[side].data)
        forces = forces.crop(clock.start_s, clock.end_s)
        if not len(forces) or not seen.any():
            return None
        wrenches = pressure.on_the_subject(lab.rotate(forces, motion.rotation)).at(clock.time_s)
        loads_n = np.nan_to_num(np.linalg.norm(wrenches[..., :3], axis=-1))
        loaded = loads_n[:, loads_n.max(axis=0).argmax()] > 0.1 * loads_n.max()
        candidates = runs(stance & seen) or runs(loaded & seen) or runs(seen)
        span = max(candidates, key=lambda run: run.stop - run.start)
        frames = [round(span.start + share * (span.stop - 1 - span.start)) for share in _INSTANTS]
        soles_m = {name: pressure.sole(foot.data[frames]) for name, foot in motion.feet.items()}
        sole_m = soles_m.pop(side)
        joints_m = clock.select(["hip", "knee", "ankle"]).data[frames]
        floor_m = np.full(len(frames), sole_m[..., 1].min() - 0.02)
        wrenches = np.where(loads_n[frames, :, None] > 0.03 * loads_n.max(), wrenches[frames], np.nan)
        turn = lab.to_model_axes("+y", pressure.heading(motion.feet)).T
        return cls(
            time_s=clock.time_s[frames],
            leg_m=np.hstack([joints_m, sole_m, joints_m[:, 2:]]) @ turn,
            other_foot_m=next(iter(soles_m.values()), sole_m * np.nan) @ turn,
            centre_m=clock["centre"][frames] @ turn,
            markers_m=(motion.markers.data[frames] if motion.markers else sole_m[:, :0]) @ turn,
            points_m=np.stack([pressure.centre_m(plate, floor_m) for plate in wrenches.swapaxes(0, 1)], axis=1) @ turn,
            forces=wrenches[..., :3] / weight_n @ turn,
            corners_m=np.zeros((0, 4, 3)) if corners_m is None else corners_m @ motion.rotation.T @ turn,
        )
