"""`wbsn stats`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from wbsn.cli import benches, indexing

Text = str | None


@indexing.seldom_collecting()
def command(
    runs: indexing.Runs = None,
    db: indexing.Database = None,
    plan: Annotated[Text, Option(help="The plan's name.", show_default="production")] = None,
    since: Annotated[Text, Option(metavar="DATE", help="As in 2026-03-01.")] = None,
    until: Annotated[Text, Option(metavar="DATE", help="The last day that counts.")] = None,
    station: Annotated[Text, Option(help="Only this station.")] = None,
    operator: Annotated[Text, Option(help="Only this operator.")] = None,
    firmware: Annotated[Text, Option(help="Only this firmware.")] = None,
    lot: Annotated[Text, Option(help="Only this lot.")] = None,
    serial: Annotated[Text, Option(help="Only serials that hold this.")] = None,
    measurement: Annotated[Text, Option(metavar="NAME", help="This one, in detail.")] = None,
    gauge: Annotated[
        Text, Option(metavar="station|operator", help="Gauge R&R, with these as the appraisers.")
    ] = None,
    simulated: Annotated[bool, Option("--simulated", help="Count simulated runs too.")] = False,
    errors: Annotated[bool, Option("--errors", help="Count rig errors, as not passed.")] = False,
    html: Annotated[Path | None, Option(metavar="FILE", help="Also write a page.")] = None,
    as_json: benches.Json = False,
) -> None:
    """Yield, failures, capability and drift of many runs, or a gauge R&R."""
    from wbsn._util.atomic import write_text
    from wbsn.hil import reports, stats

    filters = stats.Filters(
        plan=plan,
        since=since,
        until=until,
        station=station,
        operator=operator,
        firmware=firmware,
        lot=lot,
        serial=serial,
        measurement=measurement,
        simulated=simulated,
        errors=errors,
        gauge=gauge and gauge.lower(),
    )
    indexing.require_file(html, ".html")
    with indexing.current_index(runs, db) as (index, _):
        summary = stats.summarise(index, filters)
    if html:
        write_text(html, stats.render_summary(summary))
    if as_json:
        print(reports.to_json(summary))
    else:
        stats.print_summary(summary)
        if html:
            print(f"\nPage: {html}")
