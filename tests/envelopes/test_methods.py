from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from garment_cases import SHANK
from support import series, table

from nmsgarment import InputError
from nmsgarment.envelopes.base import TrialEmg
from nmsgarment.envelopes.methods import GARMENT_METHODS
from nmsgarment.evaluation.metrics import score
from nmsgarment.garment.layout import Garment, Layout
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.signals.filters import lowpass
from nmsgarment.simulation import emg, movement, muscles, person
from nmsgarment.simulation.tasks import TASKS
from nmsgarment.study.config.methods import Methods

WHOLE = (-np.inf, np.inf)
PADOVA_PAIRS = {"TA": [6, 7], "PL": [23, 24], "GL": [38, 39], "GM": [46, 47], "SOL": [42, 43]}
BRIEF = {"cnn": {"fewest_steps": 200}, "edn": {"fewest_steps": 250}}


@cache
def recorded(seed=0, *, segment="shank", grid=(8, 8), shift=(0, 0), impaired=False, silent=None, seconds=5):
    """A trial's EMG, its true drive and its garment. The person is the same whatever the seed."""
    who, rng = person.draw(np.random.default_rng(7), impaired=impaired), np.random.default_rng(seed)
    time_s = np.arange(300 * seconds) / 300
    moved = movement.move(who, TASKS["walk"], time_s, rng)
    values = muscles.drive(who, muscles.activations(who, TASKS["walk"], moved, rng)[0], time_s)
    drive = series(values * np.not_equal(list(who.bellies), silent or ""), 300, channels=who.bellies)
    donning = emg.Donning.draw(np.random.default_rng(38), first=True, rows=grid[0], columns=grid[1])
    strikes_s = time_s[1:][np.diff((moved.wrenches[:, 0, 1] > 20).astype(int)) > 0]
    raw = emg.garment(who, segment, replace(donning, turn_columns=shift[0], lift_rows=shift[1]), drive, strikes_s, rng)
    signals = TrialEmg(raw, WHOLE, donning=1 + any(shift), strikes_s=tuple(time_s[1:][np.diff(moved.phase) < 0]))
    pairs = {name: donning.pair_over(who.bellies[name]) for name in person.PAIRED[segment]}
    return (
        signals,
        lowpass(drive, 6),
        Garment(layout={"rows": grid[0], "columns": grid[1], "segment": segment}, pairs=pairs),
    )


def fitted(method, garment, *recordings, options=None, **emg_settings):
    methods = Methods.model_validate(BRIEF | ({method: options} if options and method != "auto" else {}))
    extractor = GARMENT_METHODS[method](EmgSettings(**emg_settings), garment, methods.of(method))
    extractor.fit(recordings, seed=0)
    return extractor


@cache
def on_the_shank(method):
    return fitted(method, recorded()[2], recorded()[0])


def r_squared(found, truth):
    envelopes = found.envelopes.crop(0.3, found.envelopes.end_s - 0.3)
    return np.array([score(envelopes[m], truth.resample_like(envelopes)[m]).r_squared for m in envelopes.channels])


@pytest.mark.parametrize("method", GARMENT_METHODS)
@pytest.mark.slow
def test_every_method_follows_the_drive_survives_redonning_and_lives_in_its_state(method):
    extractor, (later, truth, garment) = on_the_shank(method), recorded(1)
    found = extractor.predict(later)
    assert np.median(r_squared(found, truth)) > 0.8
    assert list(found.envelopes.channels) == extractor.muscles == list(extractor.sites())
    assert not any("donning" in note.code for note in found.notes)

    moved, truth, _ = recorded(1, shift=(1.4, -0.6))
    corrected = extractor.predict(moved)
    assert np.median(r_squared(corrected, truth)) > np.median(r_squared(found, truth)) - 0.05
    undeclared = extractor.predict(replace(moved, donning=1))
    assert r_squared(undeclared, truth).mean() < r_squared(corrected, truth).mean() - 0.05
    assert "give the trial a new `donning`" in undeclared.notes[-1].remedy

    twin = type(extractor)(extractor.emg_settings, garment, extractor.settings)
    twin.state = {name: np.array(value) for name, value in extractor.state.items()}
    np.testing.assert_array_equal(twin.predict(later).envelopes.data, found.envelopes.data)


@pytest.mark.parametrize("method", GARMENT_METHODS)
def test_the_scale_of_the_envelopes_survives_redonning(method):
    recordings = recorded(1)[0], recorded(1, shift=(1.4, -0.6))[0]
    before, after = (on_the_shank(method).predict(signals).envelopes.data.std(axis=0) for signals in recordings)
    assert np.median(after / before) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("shift", [(0.3, 0.0), (-1.0, 0.8), (3.5, -0.4)])
def test_the_turn_and_lift_are_found(shift):
    moved = on_the_shank("pairs").prepare([recorded(2, shift=shift, seconds=3)[0]])[0].moved
    np.testing.assert_allclose(moved.shift, shift, atol=0.25)


@pytest.mark.slow
def test_a_grid_of_unknown_place_is_corrected_too_and_calibration_may_span_donnings():
    (first, _, garment), (second, truth, _) = recorded(), recorded(1, shift=(1.4, -0.6))
    nameless = garment.model_copy(update={"layout": Layout(rows=8, columns=8)})
    extractor = fitted("pairs", nameless, first, second)
    np.testing.assert_allclose(extractor.prepare([second])[0].moved.shift, (1.4, -0.6), atol=0.3)
    assert np.median(r_squared(extractor.predict(second), truth)) > 0.85


@pytest.mark.parametrize(
    "case", [{"impaired": True}, {"segment": "thigh", "impaired": True}, {"grid": (6, 10)}, {"shift": (0.8, 0.5)}]
)
@pytest.mark.slow
def test_auto_needs_no_labels_no_gait_cycles_and_no_healthy_pattern(case):
    signals, _, garment = recorded(**case)
    extractor = fitted("auto", Garment(layout=garment.layout), replace(signals, strikes_s=()))
    later, truth, _ = recorded(1, **case)
    assert r_squared(extractor.predict(later), truth).min() > 0.8


def test_auto_finds_the_bellies_and_doubts_a_muscle_that_it_cannot_hear():
    who = person.draw(np.random.default_rng(7))
    for muscle, site in on_the_shank("auto").sites().items():
        place = np.array([who.bellies[muscle].around_deg / 45, 8 * who.bellies[muscle].along]) - 0.5
        assert np.abs(SHANK.layout.apart(site.centre, place)).max() < 0.8
        assert site.confidence > 0.8
    signals, _, garment = recorded(silent="PL")
    assert "low confidence in PL (" in fitted("auto", garment, signals).predict(signals).notes[0].message


@pytest.mark.parametrize(("method", "options"), [("nnmf-knn", None), ("edn", None)])
@pytest.mark.slow
def test_the_thigh_and_another_grid_size(method, options):
    (signals, _, garment), (later, truth, _) = (recorded(seed, segment="thigh", grid=(7, 9)) for seed in (0, 1))
    assert np.median(r_squared(fitted(method, garment, signals, options=options).predict(later), truth)) > 0.75


def test_nnmf_finds_the_two_synergies_and_says_which_muscles_it_cannot_name():
    plantar, dorsal = on_the_shank("nnmf").state["synergies"]
    assert 30 < plantar.argmax() < 55
    assert not 15 < dorsal.argmax() < 60
    signals, _, garment = recorded()
    strict = fitted("nnmf", garment, signals, options={"plantar_flexor_r": 0.9999, "most_rounds": 1})
    assert strict.muscles == ["TA", "EHL"]
    assert "find no cluster for PL, PB, GL, GM, SOL" in " ".join(map(str, strict.predict(signals).notes))


def test_a_published_rule_that_names_the_wrong_cluster_is_pointed_out():
    signals, truth, garment = recorded(segment="thigh", grid=(7, 9))
    found = fitted("nnmf-knn", garment, signals, options={"preset": "rispens"}).predict(signals)
    worst = found.envelopes.channels[r_squared(found, truth).argmin()]
    assert any(worst in note.signals and "the name may be wrong" in note.message for note in found.notes)


def test_importance_is_the_change_that_a_nudge_of_one_electrode_makes():
    extractor, signals = on_the_shank("edn"), recorded()[0]
    images = extractor.predict(signals).images.crop(0.25, 4.74)
    nudged = replace(images, data=images.data + 1e-3 * np.eye(64)[45])
    before, after = (extractor.apply(extractor.network(), given).numpy() for given in (images, nudged))
    np.testing.assert_allclose(
        np.abs(after - before).mean(axis=0) / 1e-3, extractor.state["importance"][:, 45], rtol=0.1
    )


def test_what_a_method_cannot_work_with_is_explained():
    signals, _, garment = recorded()
    for method, given, faulty, message in [
        (
            "nnmf",
            garment,
            replace(signals, strikes_s=signals.strikes_s[:2]),
            "needs 2 whole gait cycles, and calibration has",
        ),
        ("auto", Garment(layout={"rows": 8, "columns": 8, "wraps": False}), signals, "wrap round a shank or thigh"),
        ("auto", Garment(layout={"rows": 32, "columns": 2, "segment": "shank"}), signals, "too few to tell"),
        ("auto", garment, replace(signals, window_s=(1, 1.5)), "under 1 s"),
        (
            "edn",
            garment,
            replace(signals, raw=replace(signals.raw, data=signals.raw.data * (np.arange(64) > 20))),
            "are bad",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            assert GARMENT_METHODS[method](EmgSettings(), given, Methods().of(method)).muscles
            fitted(method, given, faulty)


@pytest.mark.parametrize(("method", "least"), [("auto", 0.92), ("cnn", 0.9), ("edn", 0.9)])
@pytest.mark.slow
def test_the_padova_shank_before_and_after_redonning(data, method, least):
    garment = Garment(layout="shank-8x8", pairs={} if method == "auto" else PADOVA_PAIRS)

    def signals(name, donning=1):
        return TrialEmg(garment.electrodes(table(data / f"padova-walk/garment/{name}.poly5")), WHOLE, donning=donning)

    extractor = fitted(method, garment, *(signals(f"walk{n}_shank") for n in (1, 2, 3)), options={"preset": "default"})
    truths = {n: lowpass(table(data / f"padova-walk/garment/walk{n}_true_drive.csv"), 6) for n in (4, 5)}
    before, after = (
        np.median([r_squared(extractor.predict(signals(f"walk{n}_{name}", donning)), truths[n]) for n in truths])
        for name, donning in (("shank", 1), ("shank_redonned", 2))
    )
    assert before >= least
    assert after >= before - 0.03
