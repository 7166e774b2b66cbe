"""Read Parquet files and folders, and Feather files, through pyarrow."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from etdid.errors import EtdidError, require
from etdid.files.column_types import Context, RawColumn, type_cells
from etdid.files.content import Content
from etdid.files.reader import VARIABLE_LABELS, FileTable, Reader, ReadOptions, Wanted, index_levels

if TYPE_CHECKING:
    import pyarrow as pa


class _ArrowFile(Reader):
    """A stored pandas index comes back as the index."""

    def __init__(self, content: Content, options: ReadOptions) -> None:
        require("pyarrow", "io", "Reading Parquet or Feather")
        self.content, self.options = content, options
        schema = self._schema()
        self.about = schema.pandas_metadata or {}
        self.levels = [name for name in self.about.get("index_columns", []) if name in schema.names]
        self.fields = [name for name in schema.names if name not in self.levels]
        self.names = tuple(self.fields)
        self.index = index_levels(schema.empty_table().select(self.levels).to_pandas())

    def _schema(self) -> "pa.Schema":
        raise NotImplementedError

    def _frame(self, fields: list[Hashable] | None) -> pd.DataFrame:
        raise NotImplementedError

    def read(self, wanted: Wanted) -> FileTable:
        frame = self._frame(None if wanted is None else self.chosen(wanted))
        if self.options.na_values:
            for name in frame.columns:
                frame[name] = self.options.blanked(frame[name])
        descriptions = frame.attrs.get(VARIABLE_LABELS, {})
        return FileTable(frame, self.content.notes, descriptions=descriptions)


class ParquetFile(_ArrowFile):
    """One file."""

    def _schema(self) -> "pa.Schema":
        from pyarrow import parquet

        with self.content.open() as stream:
            return parquet.read_schema(stream)

    def _frame(self, fields: list[Hashable] | None) -> pd.DataFrame:
        with self.content.open() as stream:
            return pd.read_parquet(stream, columns=fields)


class FeatherFile(_ArrowFile):
    """Arrow's own file format."""

    def _schema(self) -> "pa.Schema":
        from pyarrow import ipc

        with self.content.open() as stream:
            if stream.read(4) == b"FEA1":
                raise EtdidError("This is version 1 of Feather. Save it again with Arrow.")
            return ipc.open_file(stream).schema

    def _frame(self, fields: list[Hashable] | None) -> pd.DataFrame:
        with self.content.open() as stream:
            return pd.read_feather(stream, None if fields is None else [*fields, *self.levels])


class ParquetFolder(_ArrowFile):
    """Many files. A folder named as year=2001 gives a column, which is typed as text cells are."""

    def _schema(self) -> "pa.Schema":
        import pyarrow as pa
        from pyarrow import dataset

        folder = self.content.place
        found = dataset.dataset(folder, partitioning="hive")
        if not found.files:
            raise EtdidError("The folder holds no Parquet files. Name a file.")
        stored = pa.unify_schemas(
            [part.physical_schema for part in found.get_fragments()], promote_options="permissive"
        )
        self.keys = [name for name in found.schema.names if name not in stored.names]
        keys = pa.schema([(name, pa.string()) for name in self.keys])
        schema = pa.schema([*stored, *keys], stored.metadata)
        self.dataset = dataset.dataset(
            folder, schema, partitioning=dataset.partitioning(keys, flavor="hive")
        )
        return schema

    def _frame(self, fields: list[Hashable] | None) -> pd.DataFrame:
        names = [*(self.fields if fields is None else fields), *self.levels]
        table, keys = self.dataset.to_table(names), [name for name in names if name in self.keys]
        frame = table.drop_columns(keys).to_pandas()
        for name in keys:
            frame[name] = self._key(name, table[name].fill_null("").to_pandas()).array
        return frame

    def _key(self, name: str, texts: pd.Series) -> pd.Series:
        """pandas records whether a column was text or categories before it named the folders."""
        kinds = {item["name"]: item["pandas_type"] for item in self.about.get("columns", [])}
        options = replace(self.options, decimal=".")
        if kinds.get(name) in ("unicode", "object") or "NA" in texts.unique():
            options = replace(options, categorical=(name,))
        column = type_cells(RawColumn.of(name, texts, options), Context(None, lambda: ".")).column
        return column.astype("category") if kinds.get(name) == "categorical" else column
