import pytest
from walks import Walk, write_walk


@pytest.fixture(scope="session")
def walk(tmp_path_factory):
    """A simulated walk, analysed, for tests that put a fault into it.

    The right foot is on its plate from 0.25 to 0.92 s and from 1.33 to 1.98 s.
    """
    return Walk.of(write_walk(tmp_path_factory.mktemp("walk")))
