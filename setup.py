"""What pyproject.toml cannot say: the parts' packages, and the C extensions."""

from setuptools import find_packages, setup

PARTS = ("protocol", "cext", "host", "hil")


def packages_of(folder: str, name: str) -> list[str]:
    # src/wbsn holds links to the parts, for the type checker only.
    found = find_packages(folder, exclude=[*PARTS, *(f"{part}.*" for part in PARTS)])
    return [name, *(f"{name}.{package}" for package in found)]


setup(
    packages=packages_of("src/wbsn", "wbsn")
    + [package for part in PARTS for package in packages_of(part, f"wbsn.{part}")],
    cffi_modules=["cext/build_ffi.py:decoder", "cext/build_ffi.py:device"],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
