"""A Monte Carlo engine: study, shards, workers, store, summary and figures.

Only the names in `__all__` are public. They are imported on first use, since a worker needs few.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
