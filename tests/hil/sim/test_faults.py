"""The parsing of faults."""

import pytest

from wbsn.errors import InputError
from wbsn.hil.sim.faults import BENCH_FAULTS, NETWORK_FAULTS, Fault, parse_fault


@pytest.mark.parametrize("forms", [BENCH_FAULTS, NETWORK_FAULTS])
def test_every_example_of_a_fault_is_read(forms):
    assert [parse_fault(form.example, forms).kind for form in forms.values()] == [*forms]
    assert parse_fault(" Noise:7=4.5") == Fault("noise", 7, 4.5)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("nosie:7=4.5", "did you mean noise:7=4.5"),
        ("noise=4.5", "an input from 1 to 32"),
        ("noise:33=4.5", "an input from 1 to 32"),
        ("noise:7", "RMS noise"),
        ("noise:7=nan", "RMS noise"),
        ("noise:7=4,5", "as in noise:7=4.5"),
        ("swap:7=7", "two different inputs"),
        ("generator-off=1", "expected no '='"),
        ("sync-delay:4=20", "a receiver from 1 to 3"),
        ("sync-input=late", "dead or inverted"),
        ("late:7=0.5", "whole number of samples"),
        ("dropout=1", "--connect"),
        ("", "KIND"),
    ],
)
def test_a_bad_fault_is_explained(spec, words):
    with pytest.raises(InputError, match=words):
        parse_fault(spec)
