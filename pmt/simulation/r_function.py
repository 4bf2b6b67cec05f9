"""An R function as an estimator."""

import hashlib
import re
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np

from pmt.arrays import FloatArray
from pmt.runtime.files import find_file
from pmt.simulation.define.r_session import Session, session_of
from pmt.simulation.define.r_values import Encoder

_GLMNET = Path(__file__).with_name("glmnet.R")  # released ids hold this path
_R_FILE = re.compile(r"""["']([^"'\n]+\.[Rr])["']""")
# How R's fitting functions say that they stopped early. serve.R keeps their messages in English.
_UNCONVERGED = re.compile(
    r"converge|(iteration|alternation|evaluation) limit|(ran out of|too many) iterations"
    r"|max(imum|\.)? ?(number of |no\. of )?(iterations|function evaluations)"
    r"|number of iterations exceeded|\bmaxit(er)?\b.*(reached|exceeded)|step failure",
    re.IGNORECASE,
)


class ConvergenceWarning(UserWarning):
    """R says that something did not converge."""


def _values(vector: Any) -> list[Any]:
    return list(vector.values()) if isinstance(vector, dict) else vector


def _simplified(result: Any) -> Any:
    """R has no scalars, so take a vector of length 1 for one."""
    if not isinstance(result, dict):
        return result[0] if isinstance(result, list) and len(result) == 1 else result
    own = {name: _values(value) for name, value in result.items() if value is not None}
    if "conf.int" in own:  # as R's tests have it
        own["lower"], own["upper"] = own.pop("conf.int")
    if "term" in own:
        return own
    return {k: v[0] if isinstance(v, list) and len(v) == 1 else v for k, v in own.items()}


class RFunction:
    """Calls a function in R. Each has an R process of its own in each worker.

    It is called as `function(data, ...)`, and returns a number, a named list, or a data frame with
    a `term` column. In a regression study it is called as `function(X, y, ...)`, and returns the
    intercept followed by the slopes, or `list(coefficients = , std_errors = )`.

    Parameters
    ----------
    function : str
    source : path, optional
        The R file that defines it; also sought in the `--config-dir`. Without one, `cv_glmnet` is
        available: `glmnet::cv.glmnet` for Poisson counts, with the coefficients at `s`.
    **arguments
        Further arguments of the function.
    """

    def __init__(self, function: str, source: str | None = None, **arguments: object) -> None:
        self.function, self.arguments = function, arguments
        self.source = find_file(source) if source else _GLMNET
        self.fingerprint = hashlib.sha256(self.source.read_bytes()).hexdigest()

    @property
    def sourced_files(self) -> list[Path]:
        """The other R files that its source names, and those that they name."""
        found = [self.source]
        for path in found:
            for name in _R_FILE.findall(path.read_text(errors="replace")):
                for folder in (path.parent, self.source.parent):
                    if (named := (folder / name).resolve()).is_file() and named not in found:
                        found.append(named)
        return found[1:]

    def _session(self) -> Session:
        return session_of(self.source, self.function, self.fingerprint)

    def check(self) -> None:
        """Refuse to start if R or the function is missing, or cannot be given its arguments."""
        Encoder().spell(self.arguments)
        self._session().close()

    def warm_up(self) -> None:
        """Start R and load the source, so that no timed fit pays for that."""
        self._session()

    def _call(self, encoder: Encoder, data: str) -> Any:
        """R's generator is seeded from NumPy's global one."""
        seed = int(np.random.randint(2**31 - 1))  # noqa: NPY002
        values = str(seed), f"list({data})", encoder.spell(self.arguments)
        answer = self._session().ask("call_function", *values, numbers=encoder.numbers)
        if "error" in answer:
            raise RuntimeError(f"In R: {answer['error']}")
        for (message,) in answer["warnings"]:
            kind = ConvergenceWarning if _UNCONVERGED.search(message) else UserWarning
            warnings.warn(f"In R: {message}", kind, stacklevel=3)
        return answer["result"]

    def __call__(self, data: object) -> Any:
        """Return what the function makes of any data."""
        encoder = Encoder()
        return _simplified(self._call(encoder, encoder.spell(data)))

    def fit(self, X: FloatArray, y: FloatArray) -> Self:
        """Call the function on a regression's sample."""
        encoder, p = Encoder(), np.shape(X)[1]
        matrix, response = (encoder.spell(np.asarray(array, dtype=float)) for array in (X, y))
        result = self._call(encoder, f"`colnames<-`({matrix}, paste0('x', 1:{p})), {response}")
        if not (isinstance(result, dict) and "coefficients" in result):
            result = {"coefficients": result}
        values, errors = (_values(result.get(name)) for name in ("coefficients", "std_errors"))
        if (count := len(values or ())) != p + 1:
            raise ValueError(f"the function must return the intercept and {p} slopes, not {count}")
        self.intercept_, self.coef_ = float(values[0]), np.array(values[1:], dtype=float)
        self.std_errors_ = np.array(errors, dtype=float) if errors else None
        self.converged_ = _values(result.get("converged")) != [0]
        return self
