"""An R function as an estimator."""

import hashlib
import re
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np

from pmt._runtime.files import find_file, moved
from pmt.arrays import FloatArray
from pmt.simulation.define.outputs import ALIASES, STANDARD, adopt
from pmt.simulation.define.r_session import Session, session_of
from pmt.simulation.define.r_values import Encoder

_GLMNET = Path(__file__).with_name("glmnet.R")  # released ids hold this path
_R_FILE = re.compile(r"""["']([^"'\n]+\.[Rr])["']""")
_R_PACKAGE = re.compile(r"""([\w.]+):::?[\w.`]|(?:library|require\w*)\(["']?([\w.]+)""")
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
    """Return R's result with each vector of length 1 as a scalar, since R has none."""
    if not isinstance(result, dict):
        return result[0] if isinstance(result, list) and len(result) == 1 else result
    if len(result) == 1:  # a vector's element is a scalar here, and a list's is a list
        ((name, value),) = result.items()
        if isinstance(value, int | float) and name not in (*STANDARD, *ALIASES):
            return value  # a number that has kept its name, as `coef(fit)["x"]` does
    outputs = {name: _values(value) for name, value in result.items() if value is not None}
    if "conf.int" in outputs:  # as R's tests have it
        outputs["lower"], outputs["upper"] = outputs.pop("conf.int")
    if "term" in outputs:
        return outputs
    return {k: v[0] if isinstance(v, list) and len(v) == 1 else v for k, v in outputs.items()}


class RFunction:
    """Calls a function in R. Each has an R process of its own in each worker.

    It is called as `function(data, ...)`, and returns a number, a named list, or a data frame with
    a `term` column. In a regression study it is called as `function(X, y, ...)`, and returns the
    intercept followed by the slopes, or a list of `coefficients` and further outputs. If it has an
    argument `cell`, that gets the list of the factors' levels; and `validation`, one of X and y.

    Parameters
    ----------
    function : str
    source : path, optional
        The R file that defines it; also sought in the `--config-dir`. Without one, `cv_glmnet` is
        available: `glmnet::cv.glmnet` for Poisson counts, with the coefficients at `s`.
    **arguments
        Further arguments of the function.
    """

    _asks_for = ("cell", "validation")  # R passes each only to a function with such an argument
    intercept_: float
    coef_: FloatArray

    def __init__(self, function: str, source: str | None = None, **arguments: object) -> None:
        self.function, self.arguments = function, arguments
        self.source = find_file(source) if source else _GLMNET
        self.fingerprint = hashlib.sha256(self.source.read_bytes()).hexdigest()

    @property
    def _source_here(self) -> Path:
        """The source on this machine, which need not be the one on which the object was made."""
        return _GLMNET if self.source.parts[-3:] == _GLMNET.parts[-3:] else moved(self.source)

    @property
    def sourced_files(self) -> list[Path]:
        """The other R files that its source names, and those that they name."""
        found = [self._source_here]
        for path in found:
            for name in _R_FILE.findall(path.read_text(errors="replace")):
                for folder in (path.parent, found[0].parent):
                    if (named := (folder / name).resolve()).is_file() and named not in found:
                        found.append(named)
        return found[1:]

    @property
    def own_files(self) -> list[Path]:
        """The user's R files: the source, and those that it names."""
        return [self.source, *self.sourced_files] if self.source != _GLMNET else []

    def set_params(self, **arguments: object) -> Self:
        """Change some arguments of the function."""
        self.arguments = self.arguments | arguments
        return self

    def _versions(self) -> dict[str, str]:
        """Return the versions of R, and of the packages that the source loads or names."""
        texts = (
            path.read_text(errors="replace") for path in (self._source_here, *self.sourced_files)
        )
        named = sorted({"".join(found) for text in texts for found in _R_PACKAGE.findall(text)})
        session = self._session()
        answer = session.ask("package_versions", Encoder().spell(named), numbers=[])
        session.close()
        return {name: version for name, (version,) in answer.get("result", {}).items()}

    def _session(self) -> Session:
        return session_of(self._source_here, self.function, self.fingerprint)

    def check(self) -> None:
        """Refuse to start if R or the function is missing, or cannot be given its arguments."""
        Encoder().spell(self.arguments)
        self._session().close()

    def warm_up(self) -> None:
        """Start R and load the source, so that no timed fit pays for that."""
        self._session()

    def _call(self, encoder: Encoder, data: str, offered: object) -> Any:
        """Call the function, with R's generator seeded from NumPy's global one."""
        seed = int(np.random.randint(2**31 - 1))  # noqa: NPY002
        values = str(seed), f"list({data})", encoder.spell(self.arguments), encoder.spell(offered)
        answer = self._session().ask("call_function", *values, numbers=encoder.numbers)
        if "error" in answer:
            raise RuntimeError(f"In R: {answer['error']}")
        for (message,) in answer["warnings"]:
            kind = ConvergenceWarning if _UNCONVERGED.search(message) else UserWarning
            warnings.warn(f"In R: {message}", kind, stacklevel=3)
        return answer["result"]

    def __call__(self, data: object, cell: object = None) -> Any:
        """Return what the function makes of any data."""
        encoder = Encoder()
        return _simplified(self._call(encoder, encoder.spell(data), {"cell": cell}))

    def fit(
        self, X: FloatArray, y: FloatArray, cell: object = None, validation: Any = None
    ) -> Self:
        """Call the function on a regression's sample."""
        encoder, (n, p) = Encoder(), np.shape(X)
        matrix, response = (encoder.spell(np.asarray(array, dtype=float)) for array in (X, y))
        sample = f"`colnames<-`({matrix}, paste0('x', 1:{p})), {response}"
        offered = {"cell": cell}
        if validation is not None:
            offered["validation"] = dict(zip("Xy", map(np.asarray, validation), strict=True))
        result = self._call(encoder, sample, offered)
        if not (isinstance(result, dict) and {"coefficients", "slopes"} & result.keys()):
            result = {"coefficients": result}
        given: dict[str, Any] = {
            name: _values(each) for name, each in result.items() if each is not None
        }
        if (count := len(given.get("coefficients", [0] * (p + 1)))) != p + 1:
            raise ValueError(f"the function must return the intercept and {p} slopes, not {count}")
        if len(rows := given.get("outliers", ())) and not (len(rows) == n and max(rows) <= 1):
            given["outliers"] = np.isin(np.arange(1, n + 1), rows)  # R numbers the rows from 1
        vectors = ("coefficients", "slopes", "std_errors", "outliers")
        adopt(self, {k: v[0] if k not in vectors and len(v) == 1 else v for k, v in given.items()})
        self.intercept_, self.coef_ = float(self.intercept_), np.array(self.coef_, dtype=float)
        return self
