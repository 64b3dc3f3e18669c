"""Validation on physiological signals. See docs/validation.md."""

from typing import TYPE_CHECKING

from wbsn._util.lazy import lazy_names

if TYPE_CHECKING:
    from wbsn.hil.validation.artifacts import (
        cable_artifact_uv,
        common_mode_v,
        electrode_artifact_uv,
        electrode_ohms,
        mains_artifact_uv,
    )
    from wbsn.hil.validation.cleaning import clean
    from wbsn.hil.validation.coupling import corticokinematic_coherence, corticomuscular_coherence
    from wbsn.hil.validation.epochs import trigger_times_s
    from wbsn.hil.validation.erd import erd_ers
    from wbsn.hil.validation.evoked import Peak, evoked_response
    from wbsn.hil.validation.induced import induced_beta
    from wbsn.hil.validation.motion import motion_artifacts
    from wbsn.hil.validation.movement import envelope, movements_s
    from wbsn.hil.validation.paired import agreement
    from wbsn.hil.validation.signals import Signals
    from wbsn.hil.validation.spectra import band_power, mains_interference
    from wbsn.hil.validation.study.run import run_study

__all__ = [
    "Peak",
    "Signals",
    "agreement",
    "band_power",
    "cable_artifact_uv",
    "clean",
    "common_mode_v",
    "corticokinematic_coherence",
    "corticomuscular_coherence",
    "electrode_artifact_uv",
    "electrode_ohms",
    "envelope",
    "erd_ers",
    "evoked_response",
    "induced_beta",
    "mains_artifact_uv",
    "mains_interference",
    "motion_artifacts",
    "movements_s",
    "run_study",
    "trigger_times_s",
]

_HOMES = {
    "artifacts": "cable_artifact_uv common_mode_v electrode_artifact_uv electrode_ohms "
    "mains_artifact_uv",
    "cleaning": "clean",
    "coupling": "corticokinematic_coherence corticomuscular_coherence",
    "epochs": "trigger_times_s",
    "erd": "erd_ers",
    "evoked": "Peak evoked_response",
    "induced": "induced_beta",
    "motion": "motion_artifacts",
    "movement": "envelope movements_s",
    "paired": "agreement",
    "signals": "Signals",
    "spectra": "band_power mains_interference",
    "study.run": "run_study",
}

if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)
