"""The one way in for tables: from any file of rows and columns to text, numbers, periods and places."""

from mapcube.io.tables.reader import Table, TableSource, read_table, read_tables

__all__ = ["Table", "TableSource", "read_table", "read_tables"]
