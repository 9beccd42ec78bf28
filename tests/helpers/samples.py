"""Small files in each format. Other programs' libraries write them where there is one."""

import struct

import edfio
import ezc3d
import h5py
import numpy as np
from scipy.io import savemat
from support import series, write_trc

from nmsgarment.io import poly5, storage

RATE_HZ, NAMES = 500, ["TA", "SOL"]


def c3d(path, volts, points=("RASI", "LASI"), **parameters):
    file, frames = ezc3d.c3d(), len(volts) // 5
    given = {"POINT_RATE": [RATE_HZ / 5], "POINT_LABELS": list(points), "POINT_UNITS": ["mm"], "ANALOG_RATE": [RATE_HZ]}
    for key, value in (given | {"ANALOG_LABELS": NAMES, "ANALOG_UNITS": ["V", "V"]} | parameters).items():
        file.add_parameter(*key.split("_", 1), value)
    file["data"]["points"], file["data"]["analogs"] = np.ones((4, len(points), frames)), volts.T[None]
    file.write(str(path))


def edf(path, volts):
    kind, signal = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    emg = [
        signal(1e6 * channel, RATE_HZ, label=n, physical_dimension="uV")
        for n, channel in zip(NAMES, volts.T, strict=True)
    ]
    slow = signal(np.linspace(0, 90, len(volts) // 5), RATE_HZ / 5, label="knee", physical_dimension="deg")
    kind([slow, *emg], data_record_duration=0.01, annotations=[edfio.EdfAnnotation(0.01, None, "go")]).write(path)


def xdf(path, volts):
    def chunk(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    channels = "".join(f"<channel><label>{name}</label><unit>microvolts</unit></channel>" for name in NAMES)
    info = f"<name>Amp</name><channel_count>2</channel_count><nominal_srate>{RATE_HZ}</nominal_srate>"
    info += f"<channel_format>float32</channel_format><desc><channels>{channels}</channels></desc>"
    rows = b"".join(struct.pack("<Bd2f", 8, 900 + n / RATE_HZ, *(1e6 * row)) for n, row in enumerate(volts))
    one = struct.pack("<I", 1)
    parts = [b"<info><version>1.0</version></info>", one + f"<info>{info}</info>".encode()]
    parts.append(one + struct.pack("<BI", 4, len(volts)) + rows)
    path.write_bytes(b"XDF:" + b"".join(chunk(tag, body) for tag, body in enumerate(parts, 1)))


def matlab5(path, volts):
    trial = {"emg": 1000 * volts, "Fs": RATE_HZ, "labels": np.array([f"{name} (mV)" for name in NAMES], object)}
    savemat(path, {"trial": trial}, do_compression="packed" in path.name)


def matlab73(path, volts):
    """As MATLAB lays it out: transposed, with text as 16-bit codes behind references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file["trial/emg"], file["fs"] = volts.T, [[float(RATE_HZ)]]
        for name in NAMES:
            file[f"#refs#/{name}"] = np.array([[ord(sign)] for sign in f"{name} [V]"], "u2")
            file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
        file["labels"] = np.array([[file[f"#refs#/{name}"].ref for name in NAMES]], h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _rows(separator, *columns):
    return [separator.join(f"{cell:.9g}" for cell in row) for row in np.column_stack(columns)]


def _text(lines):
    return lambda path, volts: path.write_text("\n".join(lines(volts, np.arange(len(volts)))) + "\n", "utf-8")


def _delsys(volts, n):
    stated = "Label: {} Sampling frequency: {:e} Number of points: {} start: 0 Unit: {} Domain Unit: s"
    head = [stated.format(name, RATE_HZ, len(n), "V") for name in NAMES] + [stated.format("ACC", 100, 3, "g"), ""]
    fast = _rows(",", n / RATE_HZ, volts[:, 0], n / RATE_HZ, volts[:, 1])
    rows = [f"{row},{k / 100},1.5" if k < 3 else f"{row},," for k, row in enumerate(fast)]
    return [*head, 'X[s],"TA",X[s],"SOL",X[s],"ACC"', *rows]


def _qualisys(volts, n):
    head = [f"NO_OF_SAMPLES\t{len(n)}", f"FREQUENCY\t{RATE_HZ}", "CHANNEL_NAMES\tTA\tSOL", "SAMPLE\tTIME\tTA\tSOL"]
    return head + _rows("\t", n + 1, n / RATE_HZ, volts)


def _vicon(volts, n):
    head = ["Devices", str(RATE_HZ), ",,EMG - Voltage,", "Frame,Sub Frame,TA,SOL", ",,V,V"]
    return head + _rows(",", n // 5 + 1, n % 5, volts)


def _biometrics(volts, n):
    stated = "Channel {}: '{}', {} values, engineering units: mV, extrapolated from 50 to 500 samples per second."
    return [*(stated.format(k, name, len(n)) for k, name in enumerate(NAMES, 1)), "", *_rows("\t", 1000 * volts)]


def _anc(volts, n):
    head = ["BitDepth:\t32", "Name\tTA\tSOL", f"Rate\t{RATE_HZ}\t{RATE_HZ}", "Range\t10\t10"]
    return head + _rows("\t", n / RATE_HZ, (100 * 2**31 * volts).round())


def _series(volts):
    return series(volts, RATE_HZ, channels=NAMES)


WRITERS = {
    "a.c3d": c3d,
    "a.edf": edf,
    "a.bdf": edf,
    "a.xdf": xdf,
    "v5.mat": matlab5,
    "packed.mat": matlab5,
    "v73.mat": matlab73,
    "a.npy": lambda path, volts: np.save(path, volts.T),
    "a.npz": lambda path, volts: np.savez_compressed(path, emg=volts, srate=RATE_HZ, names=NAMES),
    "a.poly5": lambda path, volts: poly5.write(path, _series(volts)),
    "a.mot": lambda path, volts: storage.write(path, _series(volts)),
    "a.csv": _text(lambda volts, n: ["time,TA,SOL", "s,mV,mV", *_rows(",", n / RATE_HZ, 1000 * volts)]),
    "delsys.csv": _text(_delsys),
    "qualisys.tsv": _text(_qualisys),
    "vicon.csv": _text(_vicon),
    "biometrics.txt": _text(_biometrics),
    "a.anc": _text(_anc),
    "a.trc": lambda path, volts: write_trc(
        path, series(np.stack([1e4 * volts + 5] * 3, -1), 100, channels=NAMES), "mm"
    ),
}


def sample(folder, name, seed=0, samples=20):
    volts = np.random.default_rng(seed).normal(0, 1e-4, (samples, 2))
    WRITERS[name](folder / name, volts)
    return folder / name, volts


def xdf_of(path, streams):
    """Each stream is a dict of `name` and `series`, and perhaps `rate`, `lost_s`, `latency_s` and `own_clock_s`."""

    def chunk(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    parts = [b"XDF:", chunk(1, b"<info><version>1.0</version></info>")]
    for number, stream in enumerate(streams, 1):
        series, key, latency_s = stream["series"], struct.pack("<I", number), stream.get("latency_s", 0)
        pairs = zip(series.channels, series.units, strict=True)
        channels = "".join(f"<channel><label>{label}</label><unit>{unit}</unit></channel>" for label, unit in pairs)
        header = (
            f"<info><name>{stream['name']}</name><channel_count>{len(series.channels)}</channel_count>"
            f"<nominal_srate>{stream.get('rate', series.rate_hz)}</nominal_srate>"
            f"<channel_format>double64</channel_format><desc><channels>{channels}</channels>"
            f"<synchronization><offset_mean>{latency_s}</offset_mean></synchronization></desc></info>"
        )
        first_s, last_s = stream.get("lost_s", (0, 0))
        kept = (series.time_s < first_s) | (series.time_s >= last_s)
        table = np.column_stack([series.time_s + latency_s + stream.get("own_clock_s", 0), series.data])[kept]
        rows = b"".join(b"\x08" + row.astype("<f8").tobytes() for row in table)
        parts += [chunk(2, key + header.encode()), chunk(3, key + struct.pack("<BI", 4, len(table)) + rows)]
        if "own_clock_s" not in stream:
            parts += [chunk(4, key + struct.pack("<dd", time_s, 0)) for time_s in table[[0, -1], 0]]
    path.write_bytes(b"".join(parts))
