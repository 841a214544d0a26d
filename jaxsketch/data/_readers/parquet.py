"""Read Parquet files with Arrow."""

import pyarrow as pa
import pyarrow.compute as pc

from jaxsketch.data import _limits
from jaxsketch.data._errors import decoding
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import memory


def read(data: bytes, options: Options) -> Raw:
    import pyarrow.parquet as pq

    with decoding("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        _limits.check_cells(sum(chunk.num_values for chunk in chunks))
        _limits.check_bytes(sum(chunk.total_uncompressed_size for chunk in chunks))
        table = file.read()
        # pandas stores its index as last columns, where one would be taken for the label.
        stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
        index = [name for name in stored if name in table.column_names]
        named = [name for name in index if not name.startswith("__index_level_")]
        if index:
            table = table.select(named + [n for n in table.column_names if n not in index])
        frame = _flatten(table).to_pandas(ignore_metadata=True)
    return memory.from_frame(frame)


def _flatten(table: pa.Table) -> pa.Table:
    """A column for each field of a record, and for each entry of a vector such as an embedding."""
    table = table.flatten()
    names, columns = [], []
    for name, column in zip(table.column_names, table.columns, strict=True):
        lengths = (
            pc.list_value_length(column).unique() if hasattr(column.type, "value_field") else []
        )
        if len(lengths) == 1 and lengths[0].as_py():
            for index in range(lengths[0].as_py()):
                names.append(f"{name}[{index + 1}]")
                columns.append(pc.list_element(column, index))
        else:
            names.append(name)
            columns.append(column)
    return pa.table(columns, names=names)
