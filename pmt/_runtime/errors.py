"""Errors that the user can mend, which the commands print as one line."""

import difflib
from collections.abc import Iterable

from pmt.exceptions import UserError


def unknown(kind: str, name: object, choices: Iterable[str], limit: int = 40) -> UserError:
    """Return the error for a name that is not among `choices`."""
    names = list(choices)
    folded = {choice.casefold(): choice for choice in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, 1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    listed = ", ".join(names[:limit]) + (", ..." if len(names) > limit else "")
    return UserError(f"Unknown {kind} {name!r}.{hint} Valid choices: {listed}.")
