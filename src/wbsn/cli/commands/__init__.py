"""The commands, grouped by subject.

Each command imports what it needs inside its function, which keeps `wbsn --help` fast.
"""
