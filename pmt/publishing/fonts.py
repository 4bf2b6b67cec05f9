"""A small copy of Matplotlib's font. Embedding the whole one takes a third of a figure's time."""

import atexit
import functools
import shutil
import tempfile
from pathlib import Path

from fontTools import subset
from matplotlib import font_manager

_WHOLE, _SMALL = "DejaVu Sans", "DejaVu Sans, abridged"
# Latin, Greek, punctuation, subscripts, and the minus sign.
_LETTERS = (
    *range(0x20, 0x180),
    *range(0x391, 0x3CA),
    *range(0x2010, 0x2027),
    *range(0x2080, 0x208A),
    0x2212,
)


@functools.cache
def families() -> list[str]:
    """Return the families for `font.family`: the small copy, and the whole for other letters."""
    options = subset.Options(
        hinting=True, layout_features=[], legacy_kern=True, notdef_outline=True
    )
    options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
    font = subset.load_font(font_manager.findfont(_WHOLE), options)
    subsetter = subset.Subsetter(options)
    subsetter.populate(unicodes=_LETTERS)
    subsetter.subset(font)
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="pmt-"), ignore_errors=True)
    font.save(path := str(Path(folder) / "font.ttf"))
    font.close()
    font_manager.fontManager.ttflist.append(
        font_manager.FontEntry(fname=path, name=_SMALL, size="scalable")
    )
    return [_SMALL, _WHOLE]
