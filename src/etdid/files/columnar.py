"""Read Parquet files and folders, and Feather files, through pyarrow.

These formats store each column apart and with its type. So only the wanted columns are read, and
nothing has to be detected but the type of a column that comes from the names of folders.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from etdid.errors import EtdidError, require
from etdid.files.column_types import FileConventions, RawColumn, convert_column
from etdid.files.content import FileContent
from etdid.files.reader import (
    VARIABLE_LABELS,
    FileTable,
    Reader,
    ReadOptions,
    WantedColumns,
    index_levels,
)

if TYPE_CHECKING:
    import pyarrow as pa


class _ArrowFile(Reader):
    """A file that pyarrow reads. An index that pandas stored comes back as the frame's index.

    Attributes
    ----------
    pandas_metadata
        What pandas recorded about the frame, if pandas wrote the file.
    index_fields
        The names of the file's fields that hold the index. They are not among `names`.
    """

    def __init__(self, content: FileContent, options: ReadOptions) -> None:
        require("pyarrow", "io", "Reading Parquet or Feather")
        self.content = content
        self.options = options
        schema = self._open()
        self.pandas_metadata = schema.pandas_metadata or {}
        stored_index = self.pandas_metadata.get("index_columns", [])
        self.index_fields = [name for name in stored_index if name in schema.names]
        self.names = tuple(name for name in schema.names if name not in self.index_fields)
        self.index = index_levels(schema.empty_table().select(self.index_fields).to_pandas())

    def read(self, wanted: WantedColumns) -> FileTable:
        frame = self._read_frame(None if wanted is None else self.wanted_names(wanted))
        if self.options.na_values:
            for name in frame.columns:
                frame[name] = self.options.mask_missing(frame[name])
        descriptions = frame.attrs.get(VARIABLE_LABELS, {})
        return FileTable(frame, self.content.notes, descriptions=descriptions)

    def _open(self) -> "pa.Schema":
        """Prepare to read, and return the names and types of the fields."""
        raise NotImplementedError

    def _read_frame(self, names: list[Hashable] | None) -> pd.DataFrame:
        """Return the columns with these names, or all for None, under any stored index."""
        raise NotImplementedError


class ParquetFile(_ArrowFile):
    def _open(self) -> "pa.Schema":
        from pyarrow import parquet

        with self.content.open() as stream:
            return parquet.read_schema(stream)

    def _read_frame(self, names: list[Hashable] | None) -> pd.DataFrame:
        with self.content.open() as stream:
            return pd.read_parquet(stream, columns=names)


class FeatherFile(_ArrowFile):
    """A file in version 2 of Feather, which is Arrow's own file format."""

    def _open(self) -> "pa.Schema":
        from pyarrow import ipc

        with self.content.open() as stream:
            if stream.read(4) == b"FEA1":
                raise EtdidError("This is version 1 of Feather. Save it again with Arrow.")
            return ipc.open_file(stream).schema

    def _read_frame(self, names: list[Hashable] | None) -> pd.DataFrame:
        fields = None if names is None else [*names, *self.index_fields]
        with self.content.open() as stream:
            return pd.read_feather(stream, columns=fields)


class ParquetFolder(_ArrowFile):
    """A folder of Parquet files, read as one table.

    Subfolders with names such as "year=2001" give a column, which is called a partition key.

    Attributes
    ----------
    partition_keys
        The names of those columns.
    dataset
        pyarrow's view of the folder, in which the partition keys are text.
    """

    def _open(self) -> "pa.Schema":
        """Find the files, and return a schema that fits them all and has the partition keys."""
        import pyarrow as pa
        from pyarrow import dataset

        folder = self.content.source
        discovered = dataset.dataset(folder, partitioning="hive")
        if not discovered.files:
            raise EtdidError("The folder holds no Parquet files. Name a file.")
        file_schemas = [file.physical_schema for file in discovered.get_fragments()]
        stored = pa.unify_schemas(file_schemas, promote_options="permissive")
        self.partition_keys = [name for name in discovered.schema.names if name not in stored.names]
        # The keys are asked for as text, because pyarrow would read "county=01001" as 1001.
        key_schema = pa.schema([(name, pa.string()) for name in self.partition_keys])
        schema = pa.schema([*stored, *key_schema], stored.metadata)
        partitioning = dataset.partitioning(key_schema, flavor="hive")
        self.dataset = dataset.dataset(folder, schema, partitioning=partitioning)
        return schema

    def _read_frame(self, names: list[Hashable] | None) -> pd.DataFrame:
        fields = [*(self.names if names is None else names), *self.index_fields]
        keys = [name for name in fields if name in self.partition_keys]
        table = self.dataset.to_table(fields)
        frame = table.drop_columns(keys).to_pandas()
        for name in keys:
            texts = table[name].fill_null("").to_pandas()
            frame[name] = self._convert_partition_key(name, texts).array
        return frame

    def _convert_partition_key(self, name: str, texts: pd.Series) -> pd.Series:
        """Return a partition key's texts in their proper type, as if they were a CSV's cells.

        If pandas recorded that the column was text or categories, it is so again. NA is always a
        value, because a missing key has a folder name of its own.
        """
        recorded_types = {
            column["name"]: column["pandas_type"]
            for column in self.pandas_metadata.get("columns", [])
        }
        recorded_type = recorded_types.get(name)
        options = replace(self.options, decimal=".")
        if recorded_type in ("unicode", "object") or "NA" in texts.unique():
            options = replace(options, categorical=(name,))  # Keep each value as it is written.
        conventions = FileConventions(delimiter=None, find_decimal_mark=lambda: ".")
        column = convert_column(RawColumn(name, texts, options), conventions).column
        return column.astype("category") if recorded_type == "categorical" else column
