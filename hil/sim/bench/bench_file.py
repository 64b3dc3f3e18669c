"""Writes the bench file that describes a simulated bench."""

import json
from collections.abc import Mapping, Sequence

from wbsn.hil.sim.frontend import truth as bench
from wbsn.hil.sim.frontend.amplifier import AmplifierTruth

# This line marks a file that the simulator may replace, so it must not change.
HEADING = "# Written by the wbsn simulator, and good for as long as it runs."
# A query during a capture is answered after the capture, which is slow on a busy machine.
_TIMEOUT_S = 60

_RHD2132_PF = 12.0
_MISMATCH = 0.3  # between the time constants of a line and of the reference, at most


def bench_toml(
    truth: bench.Truth | AmplifierTruth,
    addresses: Mapping[str, str],
    fixture: str,
    boards: Sequence[tuple[str, int]],
) -> str:
    """Return the text of the bench file, which holds only nominal values.

    `addresses` has every unit's link and every instrument's address, including "meter-tx".
    """
    relays = {"common_relay": truth.common_relay, "series_relay": truth.series_relay}
    if isinstance(truth, AmplifierTruth):
        sections = [
            _table("[unit]", link=addresses["unit"]),
            *_stimulus(addresses, truth.model.attenuator_ratio),
            *_fixture(fixture, boards, relays, truth.model.input_pf),
        ]
    else:
        own_unit = "partner" in addresses  # a headstage has no partner, battery or supply rail
        units = [_table("[unit]", link=addresses["unit"])]
        if own_unit:
            units = [
                _table("[unit]", link=addresses["unit"], battery_mah=bench.BATTERY_MAH),
                _table("[partner]", link=addresses["partner"]),
            ]
        sections = [
            *units,
            *_stimulus(addresses, bench.ATTENUATOR_RATIO),
            _table("[scope]", address=addresses["scope"], timeout_s=_TIMEOUT_S),
            _table("[scope.probes]", **{name: n for n, name in enumerate(bench.SYNC_UNITS, 1)}),
            *_fixture(fixture, boards, relays | {"sync_relay": truth.sync_relay}, _RHD2132_PF),
            *_sync_units(addresses),
            *(_supply(addresses) if own_unit else []),
        ]
    mains = {"mains_hz": truth.bench.stated_mains_hz} if truth.bench.ordinary else {}
    return "\n".join([_table(HEADING, name="simulated bench", simulated=True, **mains), *sections])


def _stimulus(addresses: Mapping[str, str], attenuator_ratio: float) -> list[str]:
    return [
        _table("[generator]", address=addresses["generator"]),
        _table(
            "[attenuator]",
            ratio=attenuator_ratio,
            ratio_uncertainty_percent=bench.RATIO_UNCERTAINTY_PERCENT,
            input_ohms=bench.ATTENUATOR_OHMS,
            common_ratio=bench.COMMON_RATIO,
            return_ohms=0,
        ),
        _table("[meter]", address=addresses["meter"]),
    ]


def _fixture(
    kind: str, boards: Sequence[tuple[str, int]], relays: Mapping[str, int], input_pf: float
) -> list[str]:
    if kind == "none":
        return []
    head = _table(
        "[fixture]",
        kind=kind,
        **relays,
        line_ohms=bench.LINE_OHMS,
        series_ohms=bench.SERIES_OHMS,
        series_pf=bench.SERIES_PF,
        series_uncertainty_pf=0.2,
        stray_pf=bench.STRAY_PF,
        imbalance_ns=round(_MISMATCH * bench.LINE_OHMS * (input_pf + bench.STRAY_PF) * 1e-3),
    )
    return [head, *(_table("[[fixture.boards]]", port=port, relays=n) for port, n in boards)]


def _sync_units(addresses: Mapping[str, str]) -> list[str]:
    return [
        _table(f"[sync.{name}]", link=addresses[name], feeds_unit=name == "rx1")
        for name in bench.SYNC_UNITS
    ]


def _supply(addresses: Mapping[str, str]) -> list[str]:
    rails = [
        _table(
            "[[supply.rails]]",
            powers=name,
            channel=channel,
            volts=volts,
            limit_a=limit_a,
            meter=addresses[f"meter-{name}"],
        )
        for name, (channel, volts, limit_a) in bench.RAILS.items()
    ]
    return [_table("[supply]", address=addresses["supply"], timeout_s=_TIMEOUT_S), *rails]


def _table(heading: str, **entries: str | float) -> str:
    """Return a TOML table. JSON's notation for these values is also valid TOML."""
    lines = [heading, *(f"{key} = {json.dumps(value)}" for key, value in entries.items())]
    return "".join(f"{line}\n" for line in lines)
