"""The station's and the view's templates."""

from wbsn.hil.reports.templating import render_template


def render(name: str, **values: object) -> str:
    return render_template(name, "wbsn.hil.web", **values)
