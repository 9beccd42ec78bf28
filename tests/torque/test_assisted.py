from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hill_cases import GENERIC, trial
from support import edited, has_released_columns, nmsgarment

from nmsgarment import HillLayer, SolverError, Study
from nmsgarment.runtime import worker
from nmsgarment.torque.assisted import newton
from nmsgarment.torque.assisted.method import describe


@pytest.mark.slow
def test_assisted_tracks_is_labelled_so_and_reports_its_changes(data, tmp_path):
    edits = {"[2.92, 5.0]": "[2.92, 3.8]", "[0.86, 2.92]": "[0.86, 1.8]"}
    study = edited(data / "rajagopal/run.toml", tmp_path / "s.toml", edits)
    assert "Tracking, not prediction" in nmsgarment("run", study, "--out", tmp_path, "--torque", "assisted").out
    scores, changes = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("metrics", "excitation_changes"))
    assert scores["r2"].min() > 0.99
    assert has_released_columns(tmp_path / "excitation_changes.csv")
    assert not scores["held_out"].any()
    assert set(scores["use"]) == {"tracking"}
    assert (tmp_path / "late/torques.sto").read_text().startswith("Tracking")
    late = changes[changes["trial"] == "late"].set_index("muscle")
    assert late.loc["tib_post_r", "measured_rms"] == 0 < late.loc["tib_post_r", "change_rms"]
    assert late["change_rms"].max() < 0.2
    for solver, message in (("newton", "did not settle in 1 steps"), ("ipopt", "IPOPT failed.*Maximum_Iterations")):
        settings = {"methods": {"assisted": {"iterations": 1, "solver": solver}, "hill": {"iterations": 0}}}
        with pytest.raises(SolverError, match=message):
            Study.from_file(study, settings=settings).run(tmp_path, torque="assisted")


def test_newtons_windows_reach_the_cost_that_ipopt_finds_for_the_whole_trial():
    inputs, torque = trial(GENERIC, 0, frames=130)
    true, lengths, arms = (given.data for given in (inputs.envelopes, inputs.lengths, inputs.moment_arms))
    layer, weights = HillLayer(GENERIC).requires_grad_(False), {"effort_weights": np.full(3, 0.1)}
    weights |= {"torque_weights": np.full(2, 0.05), "change_weights": np.ones(3), "smoothness": 5.0}
    problem = newton.Tracking(
        moment_arms_m=arms,
        torque_nm=torque.data,
        measured=true * [0.5, 1, 0],
        free=np.ones(3, bool),
        iterations=200,
        **weights,
    )

    def forces(batch, first):
        return layer.states(torch.tensor(batch), torch.tensor(lengths[first : first + batch.shape[1]])).force_n.numpy()

    def cost(excitation):
        errors_nm = np.einsum("tu,tuj->tj", forces(excitation[None], 0)[0], arms) - torque.data
        change = excitation - problem.measured
        terms = 0.05 * errors_nm**2, change**2, 0.1 * excitation**2, 5 * np.diff(change, axis=0) ** 2
        return sum(map(np.nansum, terms))

    request = describe(layer, problem.measured, lengths) | vars(problem)
    theirs = worker.call("nmsgarment.torque.assisted.problem:track", request)["excitation"]
    ours, settled = newton.track(problem, forces, 35)
    assert settled
    assert cost(ours) < 1.02 * cost(theirs) < 0.5 * cost(problem.measured)


@pytest.mark.parametrize(
    ("tendon", "curves"), [("elastic", "pull-only"), ("stiff", "degroote2016"), ("elastic", "zondag2021")]
)
def test_casadis_muscles_agree_with_torchs(tendon, curves):
    inputs, _ = trial(GENERIC, 0, frames=60)
    excitation, lengths, arms = (given.data for given in (inputs.envelopes, inputs.lengths, inputs.moment_arms))
    muscles = [replace(muscle, pennation_rad=0.3, delay_s=0.017) for muscle in GENERIC]
    layer = HillLayer(muscles, tendon=tendon, curves=curves)
    request = describe(layer, excitation, lengths)
    request |= {"start_neural": 0.9 * request["start_neural"], "free": np.zeros(3, bool), "moment_arms_m": arms}
    request |= {"start_reach": request["start_reach"] * (0.98 if tendon == "elastic" else 1)}
    request |= {"torque_nm": np.full((60, 2), np.nan), "torque_weights": np.ones(2), "smoothness": 0, "iterations": 99}
    reply = worker.call(
        "nmsgarment.torque.assisted.problem:track",
        request | {f"{n}_weights": np.zeros(3) for n in ("change", "effort")},
    )
    plain = HillLayer(muscles, tendon=tendon, curves=curves, compiled=False)
    np.testing.assert_allclose(
        reply["torque_nm"], plain(*map(torch.tensor, (excitation, lengths, arms))).detach(), atol=0.02
    )
