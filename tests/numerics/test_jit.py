"""A small kernel, in a copy of the package's own modules."""

import shutil
import tempfile
from pathlib import Path

import pytest
from support import ROOT, python

KERNEL = """
from nmsgarment.numerics.factor import FACTOR
from nmsgarment.numerics.jit import compiled

@compiled
def scaled(x):
    return FACTOR * x
"""
CALL = "from nmsgarment.numerics.small import scaled; print(scaled(1), sum(scaled.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path, monkeypatch):
    copy = shutil.copytree(ROOT / "nmsgarment", tmp_path / "nmsgarment", ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "numerics/small.py").write_text(KERNEL)
    (copy / "numerics/factor.py").write_text("FACTOR = 2")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    return copy


@pytest.mark.slow
def test_a_kernel_is_cached_until_something_that_it_imports_changes(package):
    assert [python("-B", "-c", CALL, cwd=package.parent).split() for _ in range(2)] == [["2", "0"], ["2", "1"]]
    (package / "numerics/factor.py").write_text("FACTOR = 30")
    assert python("-B", "-c", CALL, cwd=package.parent).split() == ["30", "0"]
    assert len(list(package.glob("__pycache__/kernels-small-*"))) == 1


@pytest.mark.slow
def test_the_layer_imports_and_a_kernel_runs_with_no_folder_to_cache_in(package):
    """Files stand where the folders would be, which stops root too."""
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(package / "__pycache__"))
    assert python("-c", f"from nmsgarment import HillLayer; {CALL}", cwd=package.parent, **nowhere).split() == [
        "2",
        "0",
    ]


@pytest.mark.slow
def test_no_path_of_a_cached_kernel_is_too_long_for_windows(package, tmp_path):
    deep = shutil.copytree(package, tmp_path / ("d" * 80) / "nmsgarment")
    with tempfile.TemporaryDirectory() as cache:
        python("-B", "-c", CALL, cwd=deep.parent, XDG_CACHE_HOME=cache, HOME=cache)
        kept = [*deep.rglob("*.nbc"), *Path(cache).rglob("*.nbc")]
    assert 0 < max(len(f"{path}.tmp.{'0' * 16}") for path in kept) < 260
