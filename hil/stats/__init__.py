"""Production statistics: yield, failures, capability, drift and gauge R&R."""

from typing import TYPE_CHECKING

from wbsn._util.lazy import lazy_names
from wbsn.hil.stats.selection import Filters
from wbsn.hil.stats.summary import Summary, summarise
from wbsn.hil.stats.tables import print_summary as print_summary

if TYPE_CHECKING:
    from wbsn.hil.stats.page import render_summary as render_summary
else:  # The page's plots and templates take a tenth of a second to import.
    __getattr__ = lazy_names(__name__, {"page": "render_summary"})

__all__ = ["Filters", "Summary", "summarise"]
