"""The scaling stage: from the static trial, the height or a scaled model to the subject's skeleton."""

from nmsgarment.errors import InputError, concerning
from nmsgarment.io.text import decode
from nmsgarment.notes import Note
from nmsgarment.runtime import progress
from nmsgarment.runtime.worker import Call
from nmsgarment.skeleton import static, subject
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.config.schema import SubjectTable
from nmsgarment.study.recordings.access import Recordings

_LEAST_LOAD_KG = 10.0  # with less on the plates, the subject stood beside them
_SAME_MASS = 0.1


def standing(recordings: Recordings, person: SubjectTable) -> static.Standing:
    """Find the joints and the segments' lengths in the static trial."""
    if person.static is None:
        remedy = "Name a standing trial, or give `height_m` if the trials hold joint angles."
        raise InputError("subject.static is missing", remedy, recordings.study_path)
    with concerning(recordings.path(person.static)):
        markers = recordings.markers(person.static)
        found = static.analyse(markers, person.side, roles=recordings.config.markers, up=person.up)
    weighed_kg = recordings.read(person.static).load_kg
    if weighed_kg > _LEAST_LOAD_KG and person.mass_kg and abs(weighed_kg / person.mass_kg - 1) > _SAME_MASS:
        message = f"The plates bear {weighed_kg:.0f} kg in the static trial."
        found.notes.append(Note("mass-differs", message, "Check `mass_kg`."))
    return found


def skeleton(recordings: Recordings, person: SubjectTable, stood: static.Standing | None, call: Call) -> Skeleton:
    """Scale the model to how the subject `stood`, or else to their height. A scaled model is taken as it is."""
    path = recordings.require(person.model) if person.model else None
    with concerning(path or recordings.study_path), progress.stage("Scaling the model", 1):
        xml = decode(path.read_bytes()) if path else None
        side, mass_kg, stems = person.side, person.mass_kg, person.coordinates
        if xml and person.is_scaled:
            scaled = subject.as_it_is(xml, side=side, mass_kg=mass_kg, call=call, stems=stems)
            return scaled.model_copy(update={"up": person.up or scaled.up})
        size = stood or person.height_m
        assert size is not None and mass_kg is not None
        return subject.scale(size, side=side, mass_kg=mass_kg, xml=xml, call=call, stems=stems)
