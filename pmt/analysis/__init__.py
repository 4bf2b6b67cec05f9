"""The analysis of one table: `analyse` returns an `Answer`."""

from typing import TYPE_CHECKING

from pmt._imports import on_first_use

if TYPE_CHECKING:
    from pmt.analysis.answer import Answer
    from pmt.analysis.api import analyse

__all__ = ["Answer", "analyse"]
__getattr__, __dir__ = on_first_use(__name__, {"answer": ["Answer"], "api": ["analyse"]})
