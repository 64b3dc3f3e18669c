"""Helpers that every other part may use. They import nothing of wbsn but its errors."""
