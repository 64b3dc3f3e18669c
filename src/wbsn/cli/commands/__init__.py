"""The commands, grouped by who uses them.

Each command imports what it needs inside its function, which keeps `wbsn --help` fast.
"""
