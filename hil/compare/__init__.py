"""Comparison of two runs, to find regressions. See docs/compare.md."""

from wbsn.hil.compare.comparison import Change, Comparison, compare
from wbsn.hil.compare.views import print_comparison as print_comparison
from wbsn.hil.compare.views import render_html as render_html
from wbsn.hil.compare.views import write_view as write_view

__all__ = ["Change", "Comparison", "compare"]
