def test_readme(page):
    page.elsewhere("make demo", "tests/installs.sh", "demo")
    page.elsewhere("make test", ".ci/run", "make test")
    page.elsewhere("py -m venv", "tests/wine/run.sh", "@tests/portable.txt")
    page.run("wbsn run production", status=1)
    page.run("pip install")
    page.elsewhere(
        "brainflow://cyton", "docs/start-amplifier.md", '--unit "brainflow://cyton?port=COM3'
    )
