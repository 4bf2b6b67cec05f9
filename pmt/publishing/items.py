"""The figures and tables of a report, and their files."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure as Canvas
from PIL import Image

from pmt.publishing.drawing import STYLE
from pmt.publishing.table import Table
from pmt.runtime.files import write_atomically


@dataclass(frozen=True)
class Figure:
    """A figure of a report. `draw` is called under the report's style, perhaps elsewhere."""

    name: str
    caption: str
    draw: Callable[[], Canvas]
    number: str = ""  # on a page, such as "Figure 2"

    def render(self) -> tuple[bytes, bytes]:
        """Return the PNG and the PDF."""
        raster, png, pdf = io.BytesIO(), io.BytesIO(), io.BytesIO()
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have every name
            canvas = self.draw()
            canvas.savefig(raster, format="png", dpi=160, pil_kwargs={"compress_level": 0})
            canvas.set_layout_engine("none")
            canvas.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        Image.open(raster).convert("RGB").quantize(256).save(png, "png")  # a third of the size
        return png.getvalue(), pdf.getvalue()

    def write(self, out: Path, folder: str = "figures") -> list[str]:
        """Write the PNG and the PDF, and return their paths within `out`."""
        names = [f"{folder}/{self.name}.{suffix}" for suffix in ("png", "pdf")]
        for name, content in zip(names, self.render(), strict=True):
            write_atomically(out / name, content)
        return names


@dataclass(frozen=True)
class Section:
    """A part of the HTML report. The items of a `folded` one open on a click."""

    title: str
    text: str
    items: list[Figure | Table] = field(default_factory=list)
    folded: bool = False
    notices: list[str] = field(default_factory=list)  # lines that the reader must not miss
    has_own_text: bool = False  # then it is shown even without items
