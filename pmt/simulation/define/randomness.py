"""Does a design take its randomness from the generator that it is given?

Repeated samples alone prove nothing, since a design may have few possible ones. So the design is
tried on streams that no replication uses: one stream must always give the same sample, and not
every stream may give the same.
"""

import contextlib
import hashlib
import time
import warnings

import cloudpickle

from pmt.simulation.define import streams
from pmt.simulation.define.plan import Group

# The streams to try, and the seconds after which two will do: once samples differ, and until then.
_IF_VARIED, _IF_CONSTANT = (8, 0.02), (2000, 1.0)
_REMEDY = "Draw every random number from the design's argument rng"
_CONSTANT = (
    "draws the same sample from every generator that was tried. So its replications are one sample "
    f"counted many times, and their Monte Carlo errors are false. {_REMEDY}, and set no seed."
)
_FOREIGN = (
    "draws different samples from the same generator, so it has a source of its own. If that has a "
    "seed, each worker and each resumed run repeats the samples, and the Monte Carlo errors are "
    f"false. No replication can be replayed. {_REMEDY}."
)


def _fingerprint(sample: object) -> object:
    """Return a value that is equal only for equal samples, also if they hold no numbers."""
    with contextlib.suppress(Exception):
        return hashlib.blake2b(cloudpickle.dumps(sample)).digest()
    return streams.checksum(sample) or object()


def fault(group: Group) -> str | None:
    """Return a sentence on how the group's design ignores its generator, if it does."""
    began, seen = time.perf_counter(), set()
    with streams.globals_restored(), warnings.catch_warnings(action="ignore"):
        for attempt in range(_IF_CONSTANT[0]):
            try:
                sample = group.draw_for_probe(attempt)
                seen.add(_fingerprint(sample))
                first = streams.checksum(sample)
                again = streams.checksum(group.draw_for_probe(attempt))
            except Exception:  # a design that fails now and then is not constant
                return None
            if not streams.same_stream([first], [again]):
                return f"The design of {group.setting.name} {_FOREIGN}"
            most, seconds = _IF_VARIED if len(seen) > 1 else _IF_CONSTANT
            if attempt + 1 >= most or (attempt and time.perf_counter() - began > seconds):
                break
    return f"The design of {group.setting.name} {_CONSTANT}" if len(seen) == 1 else None
