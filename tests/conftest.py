import commands
import pytest


@pytest.fixture(scope="session")
def baseline(tmp_path_factory):
    """The small study, from one worker."""
    return commands.run(tmp_path_factory.mktemp("baseline"))


@pytest.fixture
def unrendered(monkeypatch):
    """Build each figure but do not rasterize it, which takes most of a report's time."""

    def render(figure, with_pdf=True):
        figure.draw()
        return b"", b""

    monkeypatch.setattr("pmt.reporting.items.Figure.render", render)
