"""Public recordings of real people, to try the toolbox on and to reproduce its figures."""

import tomllib
from functools import cache
from os import PathLike
from pathlib import Path

import pooch
import tomli_w

from nmsgarment.datasets import studies
from nmsgarment.errors import InputError, suggest
from nmsgarment.runtime.files import check_destination

__all__ = ["credit", "fetch", "names"]

_CREDITS = {
    "schreiber": "Schreiber and Moissenet (2019), Scientific Data 6, 111, by way of aaronsfox/zmp-opensim. CC BY 4.0.",
    "twente": "University of Twente, subject 6 of zenodo.6457662, by way of CEINMS-RT/LowerLimbModel. Apache-2.0.",
    "stanford-walk": "Stanford University, stanfordnmbl/MatlabStaticOptimization. Apache-2.0.",
    "ta-dynamometer": "Tecchio et al. (2023), PaulT95/Tecchio_et_al_2023. Apache-2.0.",
}
_GITHUB = "https://raw.githubusercontent.com"
_TIMEOUT_S = 30


def names() -> list[str]:
    """List what `fetch` takes.

    Returns
    -------
    list of str
        The data sets, and then the single adults of "schreiber".

    Examples
    --------
    >>> nmsgarment.datasets.names()[:5]
    ['schreiber', 'twente', 'stanford-walk', 'ta-dynamometer', 'schreiber/2014001']
    """
    adults = {file.rpartition("/")[0] for file in _files() if file.startswith("schreiber/")}
    return [*_CREDITS, *sorted(adults)]


def credit(name: str) -> str:
    """Tell whose recordings these are. Cite them with any result.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str
        The source and its licence.

    Raises
    ------
    InputError
        If there is no such data set.

    Examples
    --------
    >>> nmsgarment.datasets.credit("twente").split(",")[0]
    'University of Twente'
    """
    if name not in names():
        raise InputError(f"there is no data set '{name}'", suggest(name, names()))
    return _CREDITS[name.partition("/")[0]]


def fetch(name: str, folder: str | PathLike[str] = "nmsgarment-data", *, mirror: str | None = None) -> Path:
    """Download a data set, check its hashes, and write its study files and CREDIT.txt.

    Recordings that are there and whole are not downloaded again, and a study file that is there is left as it is.

    Parameters
    ----------
    name : str
        One of `names()`, such as "schreiber/2014019" or "twente".
    folder : str or path, default "nmsgarment-data"
        The data set goes into a folder of its name in this one, which the benchmarks take as $NMSGARMENT_DATA.
    mirror : str, optional
        An address that serves OWNER/REPOSITORY/COMMIT/PATH, in place of GitHub's.

    Returns
    -------
    pathlib.Path
        The data set's folder.

    Raises
    ------
    InputError
        If there is no such data set, or a file cannot be downloaded or is not the expected one.

    Examples
    --------
    >>> adult = nmsgarment.datasets.fetch("schreiber/2014019")  # doctest: +SKIP
    >>> nmsgarment.Study.from_file(adult / "study.toml").run("results")  # doctest: +SKIP
    """
    whose = credit(name)
    root = Path(folder)
    check_destination(root / name)
    _download(name, root, mirror or _GITHUB)
    (root / name / "CREDIT.txt").write_text(f"{whose}\n", "utf-8")
    for path, tables in studies.all_of(list(_files())).items():
        if path.startswith(f"{name}/") and not (root / path).exists():
            (root / path).write_text(f"# {whose}\n{tomli_w.dumps(tables)}", "utf-8")
    return root / name


def _download(name: str, root: Path, server: str) -> None:
    """Download those of a data set's recordings that are not whole in `root` yet, and check their hashes."""
    wanted = {file: place for file, place in _files().items() if file.startswith(f"{name}/")}
    urls = {file: f"{server.rstrip('/')}/{address}" for file, (address, _) in wanted.items()}
    store = pooch.create(root, "", registry={file: sha256 for file, (_, sha256) in wanted.items()}, urls=urls)
    for file, url in urls.items():
        try:
            store.fetch(file, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_S))
        except OSError as error:  # which the errors of requests are too
            response = getattr(error, "response", None)
            if response is not None:
                response.close()  # pooch leaves a refusal's connection open
            remedy = f"Check the connection, and try again. Or save it by hand as {root / file}."
            raise InputError(f"it cannot be downloaded ({type(error).__name__})", remedy, url) from error
        except ValueError as error:
            remedy = "A proxy may have sent a page of its own. Try again, or on another network."
            raise InputError("it is not the expected file, by its SHA-256", remedy, url) from error


@cache
def _files() -> dict[str, tuple[str, str]]:
    """Return each recording's address on the server and its SHA-256, by its path in the data folder."""
    sources = tomllib.loads(Path(__file__).with_name("files.toml").read_text("utf-8"))["source"]
    return {
        file: (f"{source['repository']}/{source['commit']}/{path}", sha256)
        for source in sources
        for file, (path, sha256) in source["files"].items()
    }
