"""The stores and summaries of earlier releases.

- Store format 1 has no probe, no warnings and no further columns.
- Format 2 has no warnings, and its probe is of a sample with 20 rows.
- Up to release 0.3, a summary had no RMSE.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_FORMAT_1_PROBE = b"[1312.6584387072646]"  # NumPy's checksum, in all its versions of that time
_FORMAT_2_PROBE_ROWS = 20


def upgraded(table: "pa.Table") -> "pa.Table":
    """Return the rows of a file in any format, with the probe and the columns of today's."""
    import pyarrow as pa  # a sandbox needs none

    if "first_warning" not in table.column_names:
        table = table.append_column("first_warning", pa.nulls(len(table), pa.string()))
        table = table.replace_schema_metadata(
            {b"pmt.probe": _FORMAT_1_PROBE} | table.schema.metadata
        )
    return table


def probe_in_format(group: Any, version: int) -> Sequence[float | None]:
    """Return the probe that a file of this format would hold, if it were written now."""
    if version != 2:
        return group.probe()  # type: ignore[no-any-return]
    of_numpy, _, of_design = replace(group, n=_FORMAT_2_PROBE_ROWS).probe()
    return [of_numpy, of_design]


def with_rmse(cells: "pd.DataFrame") -> "pd.DataFrame":
    """Add the RMSE to a summary that lacks it. Its error follows from the delta method."""
    if "rmse" in cells or "mse" not in cells:
        return cells
    root = cells["mse"] ** 0.5
    return cells.assign(rmse=root, rmse_mcse=cells["mse_mcse"] / (2 * root))
