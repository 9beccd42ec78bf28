"""The statistics of `Outcomes` against SciPy, statsmodels and spm1d, on synthetic groups."""

import numpy as np
import pandas as pd
import pytest
import spm1d
from groups import CONDITIONS, PEAK, TORQUE, curves, in_groups, outcomes, people, tidy
from matplotlib import pyplot
from scipy import stats
from statsmodels.stats.multitest import multipletests

from nmsgarment import InputError, Outcomes
from nmsgarment.evaluation import spm
from nmsgarment.io.spreadsheet import write_csv


def means(rows, measure=PEAK, source="inverse_dynamics", **wanted):
    rows = rows.query("measure == @measure and source == @source")
    for column, value in wanted.items():
        rows = rows[rows[column] == value]
    return rows.pivot_table("value", "subject", "percent" if "percent" in rows else "condition")


def test_conditions_are_compared_as_scipy_does_and_corrected_as_statsmodels_does():
    rows = outcomes(0, effect=0.1).query("not (subject == 's03' and condition == 'fast' and measure == @PEAK)")
    table = Outcomes(rows).comparisons()
    assert len(table) == 40
    for row in table.itertuples():
        pairs = means(rows, row.measure, row.source).dropna()
        theirs = stats.ttest_rel(pairs["fast"], pairs["slow"])
        assert (row.condition_a, row.condition_b, row.subjects_a) == ("slow", "fast", 9 if row.measure == PEAK else 10)
        expected = [(pairs["fast"] - pairs["slow"]).mean(), *theirs.confidence_interval(), theirs.pvalue]
        assert [row.difference, row.ci_low, row.ci_high, row.p] == pytest.approx(expected)
        approximate_g = theirs.statistic / np.sqrt(len(pairs)) * (1 - 3 / (4 * theirs.df - 1))
        assert row.effect_size == pytest.approx(approximate_g, rel=2e-3)
    np.testing.assert_allclose(table["p_holm"], multipletests(table["p"], method="holm")[1])


def test_groups_are_compared_in_each_condition_and_in_the_change():
    rows = in_groups(outcomes(1, subjects=12, measures=1))
    table = Outcomes(rows).comparisons().query("source == 'inverse_dynamics'")
    found = table.set_index(["condition_a", "condition_b", "group_a", "group_b"])["p"]
    controls, patients = (means(rows, group=group) for group in ("controls", "patients"))
    changes = [group["fast"] - group["slow"] for group in (controls, patients)]
    expected = {
        ("slow", "fast", "controls", "controls"): stats.ttest_1samp(changes[0], 0),
        ("slow", "fast", "patients", "patients"): stats.ttest_1samp(changes[1], 0),
        ("slow", "fast", "controls", "patients"): stats.ttest_ind(*changes, equal_var=False),
    }
    for name in CONDITIONS:
        expected[name, name, "controls", "patients"] = stats.ttest_ind(controls[name], patients[name], equal_var=False)
    assert found.to_dict() == pytest.approx({key: result.pvalue for key, result in expected.items()})


def test_more_strides_or_a_second_leg_give_a_subject_no_more_weight():
    rows = outcomes(2, measures=2)
    again = rows[rows["subject"] == "s00"]
    more = pd.concat([rows, again.assign(stride=again["stride"] + 4), again.assign(side="left")])
    pd.testing.assert_frame_equal(Outcomes(more).comparisons(), Outcomes(rows).comparisons())


@pytest.mark.slow
def test_the_corrected_tests_seldom_find_what_is_not_there_and_find_a_planted_effect():
    null = [Outcomes(outcomes(seed, measures=10)).comparisons() for seed in range(200)]
    assert np.mean([table["significant"].any() for table in null]) <= 0.07
    assert np.mean([(table["p"] < 0.05).any() for table in null]) > 0.3  # so the correction is what helps
    for seed in range(10):
        found = Outcomes(outcomes(seed, effect=0.2, measures=10)).comparisons().query("significant")
        assert list(found["measure"]).count(PEAK) == 2


def test_the_bias_is_over_the_strides_that_have_both_sources_and_a_missed_effect_is_named():
    rows = outcomes(3, effect=0.2, measures=2)
    rows.loc[rows.eval("source == 'estimate' and condition == 'fast' and measure == @PEAK"), "value"] -= 0.2
    alone = rows.query("source == 'estimate' and stride == 1").assign(stride=9, value=1.4)  # beside the plates
    found = Outcomes(pd.concat([rows, alone]))
    errors = (means(rows, source="estimate") - means(rows))["fast"]
    row = found.agreement().set_index(["measure", "condition"]).loc[PEAK, "fast"]
    limits = errors.mean() + 1.96 * errors.std() * np.array([-1, 0, 1])
    assert row[["lower_limit", "bias", "upper_limit"]].tolist() == pytest.approx(limits)
    assert row["bias"] == pytest.approx(-0.2, abs=0.02)
    missed = found.comparisons().query("misses_effect")
    assert missed[["measure", "source"]].to_numpy().tolist() == [[PEAK, "estimate"]]
    assert abs(missed["share_of_effect"].item()) < 0.3


def test_a_measure_that_does_not_vary_gets_no_test_and_costs_no_other_its_power():
    rows = outcomes(4, measures=2).query("source == 'estimate'")
    rows.loc[rows["measure"] != PEAK, "value"] = 90.0
    table = Outcomes(rows).comparisons()
    assert table["p"].isna().tolist() == [False, True]
    assert table["p_holm"][0] == table["p"][0]


@pytest.mark.parametrize("paired", [True, False])
def test_the_map_is_spm1ds_over_the_part_that_all_subjects_cover(paired):
    rows = curves(0, subjects=14, effect=0.35).query("not (subject == 's02' and percent > 80)")
    if paired:
        a, b = (means(rows, TORQUE, condition=name).dropna(axis=1).to_numpy() for name in CONDITIONS)
        field = spm1d.stats.ttest_paired(b, a)
    else:
        rows = in_groups(rows.query("condition == 'fast'"), 7)
        rows.loc[rows.eval("group == 'patients' and measure == @TORQUE and 35 < percent < 55"), "value"] += 1
        a, b = (means(rows, TORQUE, group=name).loc[:, :80].to_numpy() for name in ("controls", "patients"))
        field = spm1d.stats.ttest2(b, a, equal_var=False)
    ours = Outcomes(rows.drop(columns="percent"), rows).spm().query("measure == @TORQUE")
    alone, corrected = (field.inference(alpha, two_tailed=True) for alpha in (0.05, 0.05 / 3))
    assert ours["percent"].tolist() == list(range(81))
    np.testing.assert_allclose(ours["t"], field.z)
    np.testing.assert_allclose(
        ours[["t_critical", "t_critical_corrected"]].iloc[0], [alone.zstar, corrected.zstar], 1e-6
    )
    assert set(ours["cluster_p"].dropna()) == {cluster.P for cluster in alone.clusters}
    assert 45 in ours.query("significant")["percent"].tolist()
    assert ours.query("significant")["percent"].between(30, 60).all()


@pytest.mark.slow
def test_the_corrected_maps_seldom_find_what_is_not_there():
    null = (curves(seed, measures=2) for seed in range(200))
    assert np.mean([Outcomes(rows.query("percent == 0"), rows).spm()["significant"].any() for rows in null]) <= 0.07


def test_without_spm1d_the_figures_are_still_drawn(monkeypatch):
    monkeypatch.setattr(spm, "find_spec", lambda name: None)
    found = Outcomes(outcomes(0, measures=1), curves(0, measures=1))
    assert list(found.figures()) == ["torques", "outcomes", "agreement"]
    with pytest.raises(InputError, match=r"extra \[spm\]"):
        found.spm()


def test_with_many_conditions_the_figures_wait_for_no_maps(monkeypatch):
    monkeypatch.setattr(spm, "over_the_cycle", None)
    rows = pd.concat([curves(n, 4, measures=1).replace({"slow": f"a{n}", "fast": f"b{n}"}) for n in range(4)])
    found = Outcomes(rows.query("percent == 0"), rows)
    assert len(found.comparisons()) == 28
    assert len(found.figures()["torques"].axes[0].lines) == 8


def test_a_figure_shows_where_fewer_subjects_remain():
    rows = curves(0, measures=1).query("percent <= 80 or subject < 's02'")
    (axes,) = Outcomes(outcomes(0, measures=1), rows).plot("torques").axes
    solid, dotted = axes.lines[:2]
    assert np.flatnonzero(np.isfinite(solid.get_ydata())).tolist() == list(range(81))
    assert dotted.get_linestyle() == ":"
    np.testing.assert_allclose(dotted.get_ydata()[81:], means(rows, TORQUE, condition="slow").mean()[81:])
    assert [text.get_text() for text in axes.texts] == ["n = 10\ndotted: n = 2"]
    pyplot.close("all")


def test_saved_figures_keep_their_type_as_text_and_any_name_as_it_is(tmp_path):
    name = "=_<b>$é^$"
    renamed = [rows.replace({"condition": {"fast": name}}) for rows in (outcomes(0, measures=1), curves(0, measures=1))]
    Outcomes(*renamed).save_figures(tmp_path)
    for figure in ("torques", "outcomes", "agreement"):
        assert "=_&lt;b&gt;$é^$</text>" in (tmp_path / f"{figure}.svg").read_text("utf-8")
        pdf = (tmp_path / f"{figure}.pdf").read_bytes()
        assert b"/FontFile2" in pdf
        assert b"/Type3" not in pdf


def test_saving_removes_our_outdated_figures_and_keeps_the_users_own(tmp_path):
    Outcomes(outcomes(0, measures=1), curves(0, 3, measures=1)).save_figures(tmp_path)
    (tmp_path / "angles.pdf").write_text("the user's")
    Outcomes(outcomes(0, measures=1).query("source == 'estimate'")).save_figures(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["angles.pdf", "outcomes.pdf", "outcomes.svg"]


def test_names_survive_the_files(tmp_path):
    names = ["007", "NA", "=1+1", "a,b"]
    rows = Outcomes(tidy(np.arange(8.0), subject=names, condition=["-5", "None"])).table
    write_csv(tmp_path / "outcomes.csv", rows)
    write_csv(tmp_path / "curves.csv", rows.assign(percent=0))
    assert "\n=" not in (tmp_path / "outcomes.csv").read_text()
    found = Outcomes.read(tmp_path)
    assert (found.table["subject"].unique().tolist(), found.conditions) == (names, ["-5", "None"])
    with pytest.raises(InputError, match="'007' has the trial '-5' twice"):
        Outcomes.read(tmp_path, tmp_path)


def test_what_is_chosen_is_all_that_is_tested():
    table = Outcomes(outcomes(0), conditions=["fast", "slow"], measures=["peak_plantar*"]).comparisons()
    assert table[["measure", "condition_a"]].drop_duplicates().to_numpy().tolist() == [[PEAK, "fast"]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda rows: Outcomes(rows, conditions=["fsat"]), "Did you mean 'fast'"),
        (lambda rows: Outcomes(rows, measures=["peak_plantarflexion_nm_kg"]), f"Did you mean '{PEAK}'"),
        (lambda rows: Outcomes(rows.drop(columns="side")), "no column `side`"),
        (lambda rows: Outcomes(rows.assign(value="1,5")), "is no number"),
        (lambda rows: Outcomes(rows.assign(group=rows["condition"])), "'s00' is in the groups 'slow' and 'fast'"),
        (lambda rows: Outcomes(rows).plot("loads"), "Choose from: outcomes"),
        (lambda rows: Outcomes.read("nowhere"), "outcomes.csv.*cannot be read"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make(tidy(np.arange(6.0), subject=people(3), condition=CONDITIONS))
