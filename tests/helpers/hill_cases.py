import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from support import series

from nmsgarment import HillLayer, Muscle, Study
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.population import storage
from nmsgarment.runtime import assets
from nmsgarment.skeleton.coordinates import Coordinate
from nmsgarment.subject.drive import connect
from nmsgarment.subject.inputs import TorqueInputs
from nmsgarment.torque.base import Context
from nmsgarment.torque.hill import Hill

JOINTS = ["ankle_angle_r", "knee_angle_r"]
COORDINATES = [Coordinate("ankle_angle", "right"), Coordinate("knee_angle", "right", -1)]
SIGNALS = ["SOL", "GM", "VL"]
GENERIC = [
    Muscle(name=name, max_isometric_force_n=force, optimal_fibre_length_m=fibre, tendon_slack_length_m=tendon)
    for name, force, fibre, tendon in [
        ("soleus_r", 3000, 0.05, 0.25),
        ("med_gas_r", 1500, 0.06, 0.39),
        ("vas_lat_r", 2000, 0.09, 0.16),
    ]
]
MTUS = [{"name": m.name, "joints": joints} for m, joints in zip(GENERIC, [JOINTS[:1], JOINTS, JOINTS[1:]], strict=True)]
FREE = {
    "max_isometric_force_n": {"per": "unit", "range": [0.5, 2], "sd": 0.3},
    "optimal_fibre_length_m": {"per": "unit", "range": [0.7, 1.4], "sd": 0.1},
    "tendon_slack_length_m": {"per": "unit", "range": [0.9, 1.1], "sd": 0.03},
    "shape_factor": {"per": "emg", "range": [-2, 1], "sd": 1},
    "delay_s": {"per": "all", "range": [0.2, 4], "sd": 0.5},
}
FIT_ONLY = dict.fromkeys(["prior_weight_s", "effort_weight", "passive_weight", "fibre_length_weight"], 0)
FIT_ONLY |= {"activation_weight": 0, "envelope_noise": 0, "triceps_sharing": 0, "start": {}}


def trial(muscles, seed, frames=250, tendon="elastic", effort=1.0):
    """Noise-free synthetic data."""
    rng = np.random.default_rng(seed)
    excitation = effort * np.clip(0.3 + 1.3 * gaussian_filter1d(rng.normal(size=(frames, 3)), 5, axis=0), 0, 1)
    swing = np.sin(np.outer(np.arange(frames) / 100, rng.uniform(3, 6, 3)) + rng.uniform(0, 6, 3))
    lengths = np.array([0.302, 0.453, 0.25]) + np.array([0.016, 0.02, 0.03]) * swing
    arms = np.tile([[-0.045, 0], [-0.045, -0.02], [0, 0.045]], (frames, 1, 1))
    torque = HillLayer(muscles, tendon=tendon)(*map(torch.tensor, (excitation, lengths, arms))).detach().numpy()
    names = [muscle.name for muscle in muscles]
    inputs = TorqueInputs(
        series(excitation, channels=SIGNALS), series(lengths, channels=names), series(arms, channels=names)
    )
    return inputs, series(torque)


def shipped_prior():
    return storage.read(assets.folder("models"), [])[0].prior


def method(muscles=GENERIC, prior=None, has_mvc=True, **settings):
    drive = connect(MTUS, COORDINATES, SIGNALS, {})
    return Hill(
        muscles, drive, HillSettings(**settings), has_mvc=has_mvc, context=Context(coordinates=COORDINATES, prior=prior)
    )


def calibrated(trials, seed=0, **options):
    hill = method(**options)
    hill.fit(trials, seed=seed)
    return hill


def running(data, **settings):
    return Study.from_file(data / "rajagopal/run.toml", settings=settings)
