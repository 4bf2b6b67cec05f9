"""Parquet files. Their size is checked before it is unpacked."""

import io

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pmt.tables.table import MAX_BYTES, Labels, check_size

_BATCH = 65_536


def _text_bytes(content: bytes, about: pq.FileMetaData, place: int) -> int:
    """Add up a column's texts, until they pass the limit. A short code can stand for a long one."""
    column = about.schema.column(place)
    if column.physical_type != "BYTE_ARRAY":
        return int(column.length * about.num_rows)
    chunks = [about.row_group(i).column(place) for i in range(about.num_row_groups)]
    longest = max((chunk.total_uncompressed_size for chunk in chunks), default=1)
    if longest * about.num_rows <= MAX_BYTES // about.num_columns:
        return 0
    is_delta = any("DELTA" in name for chunk in chunks for name in chunk.encodings)
    file = pq.ParquetFile(io.BytesIO(content), read_dictionary=[] if is_delta else [column.path])
    total, rows = 0, min(max(MAX_BYTES // longest, 1), _BATCH) if is_delta else _BATCH
    for batch in file.iter_batches(rows, columns=[column.path]):
        if pa.types.is_dictionary((texts := batch.column(0)).type):
            total += pc.sum(pc.binary_length(texts.dictionary).take(texts.indices)).as_py() or 0
        else:
            total += texts.nbytes
        if total > MAX_BYTES:
            break
    return total


def read(content: bytes) -> tuple[pd.DataFrame, Labels]:
    """Read the table, with any index that pandas saved. Columns of lists stay empty."""
    file = pq.ParquetFile(io.BytesIO(content))
    about = file.metadata
    shape = about.num_rows, about.num_columns
    check_size(*shape, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    nested = [field.name for field in file.schema_arrow if pa.types.is_nested(field.type)]
    flat, size = [name for name in file.schema_arrow.names if name not in nested], 0
    for place in range(about.num_columns):
        if about.schema.column(place).path in flat:
            check_size(*shape, size := size + _text_bytes(content, about, place))
    return file.read(flat if nested else None).to_pandas().assign(**dict.fromkeys(nested)), {}
