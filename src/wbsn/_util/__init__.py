"""Utilities that every other package may use. They import only `wbsn.errors`."""
