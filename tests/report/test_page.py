import json
import re

import numpy as np
import pandas as pd
import pytest
from support import nmsgarment

from nmsgarment import Study
from nmsgarment.io.spreadsheet import write_csv


def test_names_stay_text_in_html_and_csv(tmp_path):
    evil, time_s = "=cmd|<script>alert(1)</script>/../$^$", np.arange(600) / 100
    pd.DataFrame({"time": time_s, f"{evil}1": np.sin(time_s), f"{evil}2 [$^$]": np.cos(time_s)}).to_csv(
        tmp_path / "a.csv", index=False, quoting=1
    )
    assert (
        nmsgarment("angles", tmp_path / "a.csv", "--target", 2, "--model", "ridge", "--out", tmp_path / "out").status
        == 0
    )
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    write_csv(tmp_path / "b.csv", pd.DataFrame({"name": [evil, "-x", "a"], "value": [-1.5, 0, 1]}))
    assert pd.read_csv(tmp_path / "b.csv").to_dict("list") == {"name": [f"'{evil}", "'-x", "a"], "value": [-1.5, 0, 1]}


def test_the_report_stands_alone_and_opens_with_the_verdict(quick, quick_run):
    page = (quick_run / "report.html").read_text("utf-8")
    assert page.index('id="verdict"') < page.index("These data are synthetic") < page.index("<h2")
    assert len(re.findall('src="data:image/png', page)) == len(re.findall("src=", page)) == 11
    (noisy,) = json.loads((quick.parent / "truth/truth.json").read_text())["days"]["1"]["shank"]["noisy"]
    assert re.search(rf"<td>shank</td><td>{noisy}</td><td[^>]*>noisy", page)


def test_the_report_checks_the_muscles_and_says_how_the_knee_hangs_on_the_plates_clock(fused_run):
    page = (fused_run[0] / "report.html").read_text("utf-8")
    checks, lag = (page.partition(f'id="{name}"')[2].partition("</table>")[0] for name in ("physiology", "knee-lag"))
    assert checks.count("<tr><td>") == 9
    assert [float(cell) > 3 for cell in re.findall(r"<td>([\d.]+)</td></tr>", lag)] == [True, True]
    assert re.search(r"<td>soleus_r</td>.*?<td>\d+( ± \d+| <span[^>]*>not determined)", page)


@pytest.mark.slow
def test_a_force_that_fails_its_check_is_not_determined(adult, tmp_path):
    """The soleus is given the EMG of tibialis anterior, so that it pulls in swing."""
    Study.from_file(adult, settings={"muscles": {"soleus": {"TA": 1}}}).run(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert re.search(r"swing \(body weights\)</td><td class=.flag.>outside", page)
    assert re.search(r"<td>soleus_r</td><td[^>]*>TA</td><td>\d+ <span[^>]*>not determined", page)
