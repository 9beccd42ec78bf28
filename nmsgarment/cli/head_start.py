"""A head start for `run`: OpenSim scales the model on another core while the command still imports torch.

That saves about a sixth of a short study's time. It only fills the cache, where the study then finds the results. So
it need not read every kind of study, and one that it misreads loses nothing but time.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nmsgarment.errors import InputError
from nmsgarment.runtime import resident, startup

_UNUSUAL_KEYS = {"model", "solver", "marker_prefix", "coordinates"}  # of [subject]; they change what OpenSim is asked
# The study file is not checked yet, so a key may be missing or of the wrong type. Its checks will report that.
_OF_A_FAULTY_STUDY = InputError, OSError, KeyError, TypeError, ValueError, AttributeError


@contextmanager
def scaling(study: Path, cache: Path | None) -> Iterator[None]:
    """Scale the study's model in a thread, while the body of this context does its imports."""
    with startup.importing():
        resident.start(startup.WORKER, startup.WORKER_ENVIRONMENT, startup.OPENSIM)
        thread = threading.Thread(target=_job(study, cache), daemon=True)
        thread.start()
        yield
    thread.join()


def _job(study: Path, cache: Path | None) -> Callable[[], None]:
    """Return the thread's work. Its imports are done here, since two threads that import may block each other."""
    from nmsgarment import io
    from nmsgarment.io.toml import read_toml
    from nmsgarment.runtime.cache import cached_call, default_folder
    from nmsgarment.skeleton import static, subject

    def fill_the_cache() -> None:
        tables = read_toml(study)
        person = tables["subject"]
        path = study.parent / person["static"]
        if person.keys() & _UNUSUAL_KEYS or path.suffix.lower() not in (".c3d", ".trc"):
            return
        markers = io.read(path).markers
        if markers is None:
            return
        call = cached_call(cache or default_folder())
        side = "right" if person["side"] == "both" else person["side"]
        mass_kg = float(person["mass_kg"])
        standing = static.analyse(markers, side, roles=tables.get("markers", {}), up=person.get("up"))
        skeleton = subject.scale(standing, side=side, mass_kg=mass_kg, xml=None, call=call)
        subject.sampled_joints(skeleton.xml, call)
        subject.sampled_lengths(skeleton.xml, skeleton.joints, skeleton.crossed, call)
        subject.sampled_lines(skeleton, call)

    def job() -> None:
        with suppress(*_OF_A_FAULTY_STUDY):
            fill_the_cache()

    return job
