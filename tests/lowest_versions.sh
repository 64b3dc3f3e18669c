#!/usr/bin/env bash
# Installs the committed tree with the lowest declared version of each dependency, extras included,
# and runs a smoke test of each part that uses one.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=${1:?give a Python}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone -q "$checkout" source
"$python" - >lowest.txt <<'END'
import tomllib

with open("source/pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = [names for extra, names in project["optional-dependencies"].items() if extra != "dev"]
for requirement in sum(extras, project["dependencies"]):
    if not requirement.startswith("wbsn["):
        assert ">=" in requirement, f"{requirement} declares no lowest version"
        print(requirement.replace(">=", "=="))
END
"$python" -m venv venv
venv/bin/pip install -q --no-compile -r lowest.txt ./source
venv/bin/python source/tests/smoke.py
echo "lowest versions: $(tr '\n' ' ' <lowest.txt)"
