"""The report and the comparison's view, in a real browser."""

import pytest

from wbsn.hil import compare, reports
from wbsn.hil.results.record import Record

DRAWN = "[...document.images].every(image => image.complete && image.naturalWidth > 0)"


@pytest.fixture(scope="module")
def show(browser, tmp_path_factory):
    path, page, fetched = tmp_path_factory.mktemp("pages") / "page.html", browser.new_page(), []
    page.on("request", lambda request: fetched.append(request.url))

    def shown(html, width=1100):
        path.write_text(html, encoding="utf-8")
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.as_uri())
        assert {url for url in fetched if not url.startswith("data:")} == {path.as_uri()}
        assert page.evaluate(DRAWN)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    return shown


@pytest.mark.parametrize("width", [1100, 360])
def test_verdict_cause_and_failure_are_on_the_first_screen(show, record, width):
    page = show(reports.render_html(record), width)
    texts = ["FAIL", "SIMULATED", "channel 7 is noisy", "4.500 ± 0.021 µV"]
    tops = [page.get_by_text(text).first.bounding_box()["y"] for text in texts]
    assert tops == sorted(tops)
    assert tops[-1] < 800


def test_a_figure_stands_beside_its_limit_published_value_budget_and_plot(show, record):
    page = show(reports.render_html(record))
    line = page.locator("#summary tr", has_text="noise_rms").inner_text()
    assert all(text in line for text in ("1 of 32 fail", "4.500", "≤ 3 µV", "2.0 ± 0.2 µV"))
    section = page.locator(page.locator("#summary a", has_text="noise_rms").get_attribute("href"))
    assert "stimulus level (bench)" in section.locator(".budget").inner_text()
    assert section.locator("img").count() == 1
    section.get_by_text("All 32 values").click()
    assert "4.500" in section.locator(".values td.fail").inner_text()


def test_text_stays_text(show, hostile):
    record, figures = hostile
    rows = [row.model_copy(update={"value": row.value + 9}) for row in record.measurements]
    comparison = compare.compare(record, record.model_copy(update={"measurements": rows}))
    for html in (reports.render_html(record, figures), compare.render_html(comparison)):
        page = show(html, 360)
        assert page.locator("script, img[src=x]").count() == 0
        assert "<script>alert(1)</script>" in page.locator("main").inner_text()
        assert "{{7*7}}" in page.title()


def test_a_record_with_nothing_in_it_says_why(show):
    page = show(reports.render_html(Record(error="the scope does not answer").concluded()))
    assert "ERROR" in page.locator("h1").inner_text()
    assert page.get_by_text("the scope does not answer").is_visible()


@pytest.mark.parametrize("width", [1100, 360])
def test_the_comparison_names_what_got_worse(show, record, width):
    first, *rest = record.measurements
    noisier = [first.model_copy(update={"value": first.value * 1.15}), *rest]
    comparison = compare.compare(record, record.model_copy(update={"measurements": noisier}))
    page = show(compare.render_html(comparison), width)
    assert page.locator("h1").inner_text().split()[1:] == ["REGRESSION"]
    worse = page.locator("#worse").inner_text()
    assert all(text in worse for text in ("noise_rms", "channel 1", "up", "(15 %)"))
    assert page.locator("img").count() == 1
