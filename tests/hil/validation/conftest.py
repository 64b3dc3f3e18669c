import numpy as np
import pytest

from wbsn.hil.validation.signals import Signals


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def signals():
    def make(values, rate_hz=256.0, labels=None, **more):
        values = np.atleast_2d(np.asarray(values, float))
        labels = labels or [str(number) for number in range(1, len(values) + 1)]
        return Signals(tuple(labels), values, rate_hz, **more)

    return make
