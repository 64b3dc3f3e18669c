"""A small plot, written as SVG.

A station makes a report for every unit, and a plotting library would take longer over its dozen
plots than the rest of the analysis together.
"""

import base64
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from wbsn.hil.reports import formatting
from wbsn.hil.reports.scales import Floats, Scale, category_ticks

BLUE, RED, AMBER, GREEN, GREY = "#1f5fa8", "#b3261e", "#9a6700", "#17663a", "#6b7280"
# Outlines, each from its centre.
DOT = "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0"
SQUARE = "m-3-3h6v6h-6z"
DIAMOND = "m0-5l5 5-5 5-5-5z"
UP = "m0-4l4 7h-8z"
DOWN = "m0 4l4-7h-8z"
CROSS = "m0-2l4-4 2 2-4 4 4 4-2 2-4-4-4 4-2-2 4-4-4-4 2-2z"

_WIDTH, _HEIGHT = 520, 270
_LEFT, _RIGHT, _TOP, _BOTTOM = 72, 500, 26, 226
_FONT = 13
_LETTER = 0.6  # of the font's size


@dataclass(frozen=True)
class Pen:
    """How a series is drawn: as marks if it has a shape, else as a line."""

    colour: str
    shape: str = ""
    dashes: str = ""
    width: float = 1.5
    opacity: float = 1.0
    fill: float = 0.0  # the opacity of what the line encloses

    def path(self, x: Floats, y: Floats) -> str:
        if self.shape:
            paint = f'fill="{self.colour}"'
        else:
            paint = (
                f'fill="{self.colour}" fill-opacity="{self.fill}" stroke="{self.colour}" '
                f'stroke-width="{self.width}" stroke-dasharray="{self.dashes or "none"}"'
            )
        return f'<path d="{"".join(self._moves(x, y))}" {paint} opacity="{self.opacity}"/>'

    def _moves(self, x: Floats, y: Floats) -> Iterator[str]:
        """NaN lifts the pen."""
        down = False
        for across, up in zip(x.tolist(), y.tolist(), strict=True):
            if shown := math.isfinite(across + up):
                yield f"{'L' if down else 'M'}{across:.1f} {up:.1f}{self.shape}"
            down = shown and not self.shape


class Canvas:
    """Collects what is drawn, and chooses its axes to hold all of it."""

    def __init__(
        self, x_label: str, y_label: str, *, log_x: bool = False, log_y: bool = False
    ) -> None:
        self._x_label, self._y_label = short(x_label, 56), short(y_label, 30)
        self.log_x, self.log_y = log_x, log_y
        self._drawn: list[tuple[Floats | None, Floats, Pen]] = []
        self._notes: list[tuple[float, float, str, int]] = []
        self._legend: dict[str, Pen] = {}
        self._x_ticks: dict[float, str] | None = None
        self._x_reach: list[float] = []

    def draw(self, x: ArrayLike, y: ArrayLike, pen: Pen, label: str = "") -> None:
        self._add(np.asarray(x, float), y, pen, label)

    def across(self, levels: Sequence[float], pen: Pen, label: str = "") -> None:
        """A line over the whole width, or with two levels the band between them."""
        self._add(None, np.repeat(levels, 2), pen, label)

    def note(self, x: float, y: float, text: str, side: int) -> None:
        self._notes.append((x, y, short(text), side))

    def categories(self, labels: Sequence[str]) -> None:
        """Name the places 0, 1, 2... of the x axis."""
        self._x_ticks = category_ticks([short(label, 10) for label in labels])
        self._x_reach = [-0.5, len(labels) - 0.5]

    def mark_x(self, places: Sequence[float]) -> None:
        self._x_ticks = {place: f"{place:g}" for place in places}

    def image(self) -> str:
        """The plot as a data URL. In an <img>, nothing in it can act on the page."""
        xs = np.concatenate([self._x_reach, *(x for x, _, _ in self._drawn if x is not None)])
        ys = np.concatenate([[], *(y for _, y, _ in self._drawn)])
        to_x = Scale(xs, self.log_x, (_LEFT, _RIGHT), 0.025)
        to_y = Scale(ys, self.log_y, (_BOTTOM, _TOP), 0.06)
        svg = (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {_HEIGHT}" '
            f'font-family="system-ui,sans-serif" font-size="{_FONT}" stroke-linejoin="round">'
            f"{''.join([*self._frame(to_x, to_y), *self._data(to_x, to_y), *self._key()])}</svg>"
        )
        return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()

    def _add(self, x: Floats | None, y: ArrayLike, pen: Pen, label: str) -> None:
        self._drawn.append((x, np.asarray(y, float), pen))
        if label:
            self._legend[short(label, 30)] = pen

    def _frame(self, to_x: Scale, to_y: Scale) -> Iterator[str]:
        for value, label in to_y.ticks(6).items():
            y = float(to_y(value))
            yield f'<path d="M{_LEFT} {y:.1f}H{_RIGHT}" stroke="#e3e6ea"/>'
            size = min(_FONT, (_LEFT - 20) / _LETTER / len(label))
            yield _text(_LEFT - 5, y + 4, label, "end", f'font-size="{size:.1f}"')
        for value, label in (self._x_ticks or to_x.ticks(7)).items():
            if math.isfinite(x := float(to_x(value))):
                yield f'<path d="M{x:.1f} {_BOTTOM}v4" stroke="{GREY}"/>'
                yield _text(x, _BOTTOM + 18, label)
        yield f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="{GREY}"/>'
        yield _text((_LEFT + _RIGHT) / 2, _HEIGHT - 6, self._x_label)
        yield _text(-(_TOP + _BOTTOM) / 2, 12, self._y_label, more='transform="rotate(-90)"')

    def _data(self, to_x: Scale, to_y: Scale) -> Iterator[str]:
        edges = np.array([_LEFT, _RIGHT, _RIGHT, _LEFT], float)
        for x, y, pen in self._drawn:
            yield pen.path(edges[: len(y)] if x is None else to_x(x), to_y(y))
        for place, value, text, side in self._notes:
            across, up = float(to_x(place)) + 9 * side, float(to_y(value)) + 4
            if math.isfinite(across + up):
                style = f'fill="{RED}" font-weight="bold"'
                yield _text(across, up, text, "start" if side > 0 else "end", style)

    def _key(self) -> Iterator[str]:
        letters = sum(map(len, self._legend)) * _LETTER
        size = min(_FONT - 1, (_RIGHT - 32 * len(self._legend)) / max(letters, 1))
        x = _RIGHT - letters * size - 32 * len(self._legend) + 10
        for label, pen in self._legend.items():
            sample = [(9, 12)] if pen.shape else [(0, 12), (18, 12)]
            if pen.fill:
                sample = [(0, 7), (18, 7), (18, 17), (0, 17), (0, 7)]
            yield pen.path(*(np.array(sample, float) + np.array([x, 0])).T)
            yield _text(x + 22, 16, label, "start", f'font-size="{size:.1f}"')
            x += 32 + len(label) * _LETTER * size


def short(text: str, length: int = 18) -> str:
    text = formatting.printable(text)
    return text if len(text) <= length else text[: length - 1] + "…"


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {more}>{escape(text)}</text>'
