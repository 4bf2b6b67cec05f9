"""A Monte Carlo engine: study, shards, workers, store, summary and figures.

Only the names in `__all__` are public. They are imported on first use, since a worker needs few.
"""

from pmt import _imports

_NAMES = {
    "define.contracts": ["Fit"],
    "external": ["Results", "summarise"],
    "r_function": ["RFunction"],
    "regression.designs": ["PoissonDesign"],
    "regression.measures": ["prediction_error"],
    "regression.table_design": ["TableDesign"],
    "replays": ["Replay", "replay"],
    "study": ["Study"],
}
__all__ = sorted(name for names in _NAMES.values() for name in names)
__getattr__, __dir__ = _imports.on_first_use(__name__, _NAMES)
