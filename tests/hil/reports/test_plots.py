import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wbsn.hil.reports import canvas, grouping, plots
from wbsn.hil.results.record import Figure, Series

SVG = "{http://www.w3.org/2000/svg}"


def parsed(url):
    return ElementTree.fromstring(base64.b64decode(url.partition(",")[2]))


def points(svg, attribute, colour):
    """Where the data of one colour is drawn, without its sample in the key."""
    path = next(each for each in svg.iter(f"{SVG}path") if each.get(attribute) == colour)
    return np.array(re.findall(r"[ML]([\d.]+) ([\d.]+)", path.get("d")), float)


def axis(svg, anchor, coordinate, shift=0):
    """Values and places of an axis's labels, as a reader sees them."""
    texts = (each for each in svg.iter(f"{SVG}text") if each.get("text-anchor") == anchor)
    numbers = [each for each in texts if re.fullmatch(r"-?[\d.]+", each.text)]
    return np.array([(float(each.text), float(each.get(coordinate)) - shift) for each in numbers]).T


def test_a_failed_channel_and_its_limit_are_where_the_axes_say(record):
    family = grouping.families(record.measurements)[0]
    svg = parsed(plots.per_channel(family, family.rows))
    to_microvolts = np.poly1d(np.polyfit(*axis(svg, "end", "y", shift=4)[::-1], 1))
    to_channel = np.poly1d(np.polyfit(*axis(svg, "middle", "x")[::-1], 1))
    marks = [each for each in svg.iter(f"{SVG}path") if canvas.CROSS in each.get("d")]
    x, y = map(float, re.match(r"M([\d.]+) ([\d.]+)", marks[0].get("d")).groups())
    assert (to_channel(x), to_microvolts(y)) == pytest.approx((7, 4.5), abs=0.02)
    assert to_microvolts(points(svg, "stroke", canvas.RED)[:, 1]) == pytest.approx(3, abs=0.02)


def test_a_long_spectrum_keeps_its_one_spike_on_logarithmic_axes():
    hz = np.arange(20_000) / 20
    series = Series(label="1", x=hz.tolist(), y=np.where(hz == 50, 300, 0.1).tolist())
    scales = {"x_label": "Hz", "y_label": "µV", "log_x": True, "log_y": True}
    svg = parsed(plots.figure(Figure(title="", kind="lines", series=[series], **scales)))
    curve = points(svg, "stroke", canvas.BLUE)
    assert len(curve) <= 1200
    axes = (axis(svg, "middle", "x"), axis(svg, "end", "y", shift=4))
    spike = [
        10 ** np.polyval(np.polyfit(places, np.log10(values), 1), place)
        for (values, places), place in zip(axes, curve[curve[:, 1].argmin()], strict=True)
    ]
    assert spike == pytest.approx([50, 300], rel=0.01)


@pytest.mark.filterwarnings("error")
@settings(max_examples=80)
@given(
    kind=st.sampled_from(["lines", "points", "bars", "histogram"]),
    data=st.lists(
        st.lists(st.tuples(st.floats(), st.floats() | st.none()), max_size=4), max_size=7
    ),
    log_x=st.booleans(),
    log_y=st.booleans(),
    text=st.text(max_size=5),
)
def test_any_figure_gives_well_formed_svg(kind, data, log_x, log_y, text):
    series = [Series(label=text, x=[x for x, _ in each], y=[y for _, y in each]) for each in data]
    labels = {"title": text, "x_label": text, "y_label": text}
    svg = parsed(plots.figure(Figure(kind=kind, series=series, log_x=log_x, log_y=log_y, **labels)))
    assert not any(re.search("nan|inf", each.get("d")) for each in svg.iter(f"{SVG}path"))
