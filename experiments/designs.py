"""The name under which settings refer to the design of AVY and AMR."""

from pmt.simulation.regression.designs import Design, PoissonDesign, generator
from pmt.versions import DESIGN_VERSION

__all__ = ["DESIGN_VERSION", "Design", "PoissonDesign", "generator"]
