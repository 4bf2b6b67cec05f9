"""The figures and tables of a report, and their files."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure as Canvas
from PIL import Image

from pmt._runtime.files import write_atomically
from pmt.reporting.drawing import STYLE
from pmt.reporting.table import Table


@dataclass(frozen=True)
class Figure:
    """A figure of a report. `draw` is called under the report's style, perhaps elsewhere."""

    name: str
    caption: str
    draw: Callable[[], Canvas]
    number: str = ""  # on a page, such as "Figure 2"

    def render(self, *, with_pdf: bool = True) -> tuple[bytes, bytes]:
        """Return the PNG and the PDF, which may be left empty."""
        png, pdf = io.BytesIO(), io.BytesIO()
        style: Any = STYLE | {"figure.dpi": 160}
        with matplotlib.rc_context(style), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have every name
            raster = FigureCanvasAgg(canvas := self.draw())
            raster.draw()
            image = Image.fromarray(np.asarray(raster.buffer_rgba())).convert("RGB")
            canvas.set_layout_engine(None)  # or saving would draw it twice more
            if with_pdf:
                canvas.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        image = image.quantize(256, Image.Quantize.FASTOCTREE)  # a third of the size
        image.putpalette([255 if shade > 250 else shade for shade in image.getpalette() or ()])
        image.save(png, "png")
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
    stands_alone: bool = False  # then it is shown even without items
