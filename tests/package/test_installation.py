import subprocess
import tomllib

import pandas as pd
import pytest
from packaging.requirements import Requirement
from support import ROOT, python

from nmsgarment import Study

OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


@pytest.mark.slow
def test_a_copy_that_is_installed_from_git_has_every_tracked_file_of_the_package(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    python("-m", "pip", "install", *OFFLINE, "--no-compile", "--target", "site", f"git+{ROOT.as_uri()}", cwd=tmp_path)
    listing = ["git", "ls-tree", "-r", "--name-only", "HEAD", "nmsgarment", "models", "osim_assets"]
    tracked = subprocess.run(listing, cwd=ROOT, capture_output=True, text=True, check=True).stdout.split()
    installed = [path.as_posix() for path in (tmp_path / "site").rglob("*")]
    assert len(tracked) > 200
    missing = [name for name in tracked if not any(path.endswith(f"/{name}") for path in installed)]
    assert missing == []


@pytest.mark.slow
def test_an_installed_wheel_runs_the_demo_from_another_folder(tmp_path):
    python("-m", "pip", "wheel", *OFFLINE, ROOT, cwd=tmp_path)
    python("-m", "pip", "install", *OFFLINE, "--target", "site", next(tmp_path.glob("*.whl")), cwd=tmp_path)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    installed = {"cwd": elsewhere, "PYTHONPATH": str(tmp_path / "site")}
    assert python(
        "-c", "from nmsgarment.runtime import assets; print(assets.folder('models'))", **installed
    ).startswith(str(tmp_path))
    said = python(tmp_path / "site/bin/nmsgarment", "demo", **installed)
    assert "synthetic" in said
    assert "Good" in said
    assert "Envelopes: auto" in (elsewhere / "nmsgarment-demo/report.html").read_text("utf-8")
    assert [path.name for path in elsewhere.iterdir()] == ["nmsgarment-demo"]  # and no log files


@pytest.mark.parametrize(("library", "other"), [("opensim", "casadi"), ("casadi", "opensim")])
@pytest.mark.slow
def test_the_api_works_after_importing(quick, quick_run, tmp_path, library, other):
    script = f"""
import sys, {library}, nmsgarment
study = nmsgarment.Study.from_file(sys.argv[1], cache="empty")
print(nmsgarment.Model.load(sys.argv[2]).predict(study.trial("walk3")).score()["r2"][0])
assert "{other}" not in sys.modules
"""
    r2 = float(python("-c", script, quick, quick_run / "model", cwd=tmp_path))
    assert r2 == pytest.approx(pd.read_csv(quick_run / "metrics.csv")["r2"][4], abs=1e-4)


def test_without_opensim_a_stage_that_needs_it_says_so(quick, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['opensim'] = None")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(ValueError, match="needs the package 'opensim'"):
        Study.from_file(quick, cache=tmp_path).fit()


def test_help_loads_nothing_heavy(tmp_path):
    loaded = python("-c", "import sys, nmsgarment.cli; print(*sys.modules)", cwd=tmp_path).split()
    assert not {"numpy", "torch", "pydantic", "matplotlib"} & set(loaded)


@pytest.mark.parametrize(
    ("python_version", "platform", "machine", "release", "wanted"),
    [
        ("3.11", "linux", "x86_64", "5.15.0-122-generic", True),
        ("3.13", "win32", "AMD64", "11", True),
        ("3.13", "darwin", "arm64", "24.1.0", True),
        ("3.13", "darwin", "arm64", "23.6.0", False),
        ("3.14", "linux", "x86_64", "6.8.0", False),
        ("3.12", "linux", "aarch64", "6.8.0", False),
        ("3.12", "win32", "ARM64", "11", False),
    ],
)
def test_opensim_is_required_only_where_it_has_a_wheel(python_version, platform, machine, release, wanted):
    listed = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"])
    system = {"sys_platform": platform, "platform_machine": machine, "platform_release": release}
    markers = [required.marker for required in listed if required.name == "opensim"]
    assert any(marker.evaluate(system | {"python_version": python_version}) for marker in markers) == wanted


def test_the_readme_has_commands_for_windows():
    assert r".venv\Scripts\nmsgarment demo" in (ROOT / "README.md").read_text("utf-8")
