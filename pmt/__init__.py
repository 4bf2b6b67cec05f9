"""Robust penalized regression for generalized linear models.

Only the names in `__all__` are public. They are listed in __init__.pyi and imported on first use,
so that a simulation without them does not wait for scikit-learn.
"""

import lazy_loader

from pmt._migrations import paths

__version__ = "0.5.0"

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("analysis", "simulation")]
paths.install()
