"""The SQLite file: its tables, and reading and writing their rows."""
