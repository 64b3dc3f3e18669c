"""The simulated bench and network. The rig reaches them only through sockets and serial ports."""

from typing import TYPE_CHECKING

from wbsn._util.lazy import lazy_names

if TYPE_CHECKING:
    from wbsn.hil.sim.bench import SimulatedBench
    from wbsn.hil.sim.frontend.amplifier import ADS1299, AmplifierModel, Butterworth
    from wbsn.hil.sim.network import SimulatedNetwork
else:
    __getattr__ = lazy_names(
        __name__,
        {
            "bench": "SimulatedBench",
            "frontend.amplifier": "ADS1299 AmplifierModel Butterworth",
            "network": "SimulatedNetwork",
        },
    )

__all__ = ["ADS1299", "AmplifierModel", "Butterworth", "SimulatedBench", "SimulatedNetwork"]
