"""Production statistics: yield, failures, capability, drift and gauge R&R."""

from wbsn.hil.stats.page import render_summary as render_summary
from wbsn.hil.stats.selection import Filters
from wbsn.hil.stats.summary import Summary, summarise
from wbsn.hil.stats.tables import print_summary as print_summary

__all__ = ["Filters", "Summary", "summarise"]
