"""Reports of a record: JSON, JUnit XML, a terminal summary and an HTML page."""

from typing import TYPE_CHECKING

from wbsn._util.lazy import lazy_names
from wbsn.hil.reports import terminal as terminal

if TYPE_CHECKING:
    from wbsn.hil.reports.machine_readable import render_junit as render_junit
    from wbsn.hil.reports.machine_readable import to_json as to_json
    from wbsn.hil.reports.page import render_html as render_html
else:
    _HOMES = {"machine_readable": "render_junit to_json", "page": "render_html"}
    __getattr__ = lazy_names(__name__, _HOMES)
