import pytest

from wbsn._util.text import escape_formulas, unescape_formula


@pytest.mark.parametrize("sign", "=+-@\uff1d\uff0b\uff0d\uff20")
def test_a_formula_is_escaped_wherever_a_cell_can_start(sign):
    assert escape_formulas(f"{sign}A1") == f"'{sign}A1"
    assert escape_formulas(f' "{sign}A1') == f"' \"{sign}A1"
    assert escape_formulas(f"a;{sign}A1; {sign}B1") == f"a;'{sign}A1;' {sign}B1"
    assert unescape_formula(escape_formulas(f"{sign}A1")) == f"{sign}A1"


@pytest.mark.parametrize("text", ["", "Fp1-Cz", "a=b; c", "name@example", "'quoted'"])
def test_other_text_is_unchanged(text):
    assert escape_formulas(text) == unescape_formula(text) == text
