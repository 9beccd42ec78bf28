"""Saving figures as SVG and PDF, with type that stays text, so that a drawing program can edit it."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_CREATOR = "nmsgarment, with matplotlib"
# Journals refuse Type 3 fonts. With a fixed salt and no date, the same numbers give the same file.
_SAVING = {"svg.fonttype": "none", "pdf.fonttype": 42, "svg.hashsalt": "nmsgarment"}


def saved_in(out: Path, names: Sequence[str], folder: str = ".") -> list[str]:
    """List the figures of these names that `save` has written into that folder of `out`, but none of a user's own."""
    found = []
    for path in (out / folder).glob("*.*"):
        with suppress(OSError):  # what cannot be read is left alone
            if path.suffix in (".svg", ".pdf") and path.stem in names and _CREATOR.encode() in path.read_bytes():
                found.append(f"{folder}/{path.name}")
    return found


def save(figures: Mapping[str, Figure], folder: Path) -> None:
    """Save each figure under its name, as SVG and as PDF."""
    folder.mkdir(exist_ok=True)
    with matplotlib.rc_context(_SAVING):  # type: ignore[arg-type]
        for name, figure in figures.items():
            figure.savefig(folder / f"{name}.svg", metadata={"Date": None, "Creator": _CREATOR})
        with _in_a_small_font([text for figure in figures.values() for text in figure.findobj(Text)]):
            for name, figure in figures.items():
                figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None, "Creator": _CREATOR})


@contextmanager
def _in_a_small_font(texts: Sequence[Text]) -> Iterator[None]:
    """Set these texts in a copy of matplotlib's own font that has only their letters. A user's font is left alone.

    For each PDF, matplotlib cuts the letters out of the whole font again, which takes twice as long as the drawing.
    """
    from fontTools import subset

    usual = Path(font_manager.findfont(font_manager.FontProperties()))
    if not texts or usual.name != "DejaVuSans.ttf" or len(matplotlib.rcParams["font.family"]) > 1:
        yield
        return
    options = subset.Options(layout_features=[], glyph_names=True, legacy_kern=True, name_IDs=["*"])
    options.drop_tables += ["GSUB", "GPOS", "MATH", "FFTM"]
    cutter = subset.Subsetter(options)
    cutter.populate(text="lp" + "".join(text.get_text() for text in texts))  # matplotlib measures a line by "lp"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        small = Path(folder, usual.name)
        with subset.load_font(usual, options) as font:
            cutter.subset(font)
            font.save(small)
        for text in texts:
            text.get_fontproperties().set_file(small)
        try:
            yield
        finally:
            for text in texts:
                text.get_fontproperties().set_file(None)
