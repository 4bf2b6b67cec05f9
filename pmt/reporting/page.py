"""One HTML file that holds the whole report, and needs no network."""

import base64
import re
from collections.abc import Callable
from pathlib import Path

import jinja2

from pmt._runtime.files import write_atomically
from pmt.reporting.items import Figure, Section

BESIDE = "unpublished"  # the folder for a report that must not replace the published one


def render_page(
    title: str, lead: str, sections: list[Section], png: Callable[[Figure], bytes]
) -> str:
    """Return the page. The lines of the `lead` after its first are notices."""
    template = jinja2.Template(
        Path(__file__).with_name("page.html").read_text(encoding="utf-8"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return template.render(
        title=title,
        lead=lead,
        image=lambda figure: base64.b64encode(png(figure)).decode(),
        sections=[s for s in sections if s.items or s.stands_alone],
        numbers={item.number for section in sections for item in section.items} - {""},
        anchor=lambda text: re.sub(r"\W+", "-", text.lower()),
        opening=lambda text: re.split(r"\.(?: |$)", text)[0],
    )


def write_page(
    out: Path, path: str, title: str, lead: str, sections: list[Section], figures: str = "figures"
) -> None:
    """Write the page to `path` within `out`, where the files of the `figures` must be."""

    def png(figure: Figure) -> bytes:
        return (out / figures / f"{figure.name}.png").read_bytes()

    write_atomically(out / path, render_page(title, lead, sections, png))
