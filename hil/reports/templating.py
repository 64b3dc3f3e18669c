"""Templates, in which every value is escaped."""

from functools import cache
from typing import TYPE_CHECKING

from wbsn.hil.reports import formatting, grouping

if TYPE_CHECKING:
    from jinja2 import Environment

_REPORTS = "wbsn.hil.reports"


def render_template(name: str, package: str = _REPORTS, /, **values: object) -> str:
    """A page from the package's templates/, which can build on those of the reports."""
    template = _environment(package).get_template(name)
    return template.render(values, formatting=formatting, grouping=grouping)


@cache
def _environment(package: str) -> "Environment":
    import jinja2  # late, since most commands only print

    return jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(each) for each in (package, _REPORTS)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_printable,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _printable(value: object) -> object:
    is_markup = hasattr(value, "__html__")
    return formatting.printable(value) if isinstance(value, str) and not is_markup else value
