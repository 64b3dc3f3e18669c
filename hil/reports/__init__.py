"""Reports of a record: JSON, JUnit XML, a terminal summary and an HTML page."""

from wbsn.hil.reports import terminal as terminal
from wbsn.hil.reports.machine_readable import render_junit as render_junit
from wbsn.hil.reports.machine_readable import to_json as to_json
from wbsn.hil.reports.page import render_html as render_html
