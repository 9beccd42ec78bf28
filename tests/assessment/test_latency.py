import pytest
from hill_cases import running
from support import rms

from nmsgarment import Study
from nmsgarment.assessment import latency
from nmsgarment.simulation.study import protocol, write_subject

ESTIMATED = {"emg": {"estimate_latency": True}, "methods": {"hill": {"iterations": 0}}}


@pytest.mark.slow
def test_an_injected_clock_offset_is_estimated_or_warned_of(data):
    def fitted(latency_s, estimate):
        emg = {"latency_s": latency_s, "estimate_latency": estimate}
        study = running(data, emg=emg, methods={"hill": {"iterations": 40}})
        return (model := study.fit()).latency_s, model.predict(study.trial("late"))

    (before_s, plain), (after_s, shifted) = fitted(0, True), fitted(-0.06, True)
    print(f"an offset of 60 ms changes the estimate from {1000 * before_s:.0f} to {1000 * after_s:.0f} ms")
    assert after_s - before_s == pytest.approx(0.06, abs=0.01)
    assert rms(plain.torque.data - shifted.torque.data) < 2
    assert any("The EMG seems" in note and "late" in note for note in fitted(-0.15, False)[1].notes)
    assert not any("The EMG seems" in note for note in fitted(0, False)[1].notes)


@pytest.mark.slow
def test_slow_contractions_on_one_clock_are_not_called_late(tmp_path):
    """For this synthetic subject, the best shift is over 75 ms, which in a walk would be a warning."""
    plan = protocol(["resisted"], 1, 6, None)
    study = Study.from_file(write_subject(tmp_path, 4, plan), settings={"methods": {"hill": {"iterations": 0}}})
    found_s = Study.from_file(tmp_path / "study.toml", settings=ESTIMATED).fit().latency_s
    assert not latency.is_likely(found_s, has_steps=True)
    codes = {note.code for note in study.fit().predict(study.trials[0]).typed_notes}
    assert codes.isdisjoint(["emg-latency", "frames-not-scored"])  # a seated person takes no step to miss
