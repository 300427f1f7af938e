#!/bin/sh
# Run the tests on Python 3.10 with exactly the lower bounds of pyproject.toml.
#
#     tests/oldest.sh [pytest's arguments]
#
# PYTHON names the interpreter (default python3.10). The environment is temporary,
# unless VENV names a folder to build it in and keep.
set -eu
cd "$(dirname "$0")/.."
python=${PYTHON:-python3.10}
"$python" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 10))' || {
    echo "$python is not Python 3.10. Set PYTHON to one that is." >&2
    exit 1
}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
venv=${VENV:-$scratch/venv}

"$python" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet tomli
"$venv/bin/python" - >"$scratch/requirements.txt" <<'END'
import tomli

with open("pyproject.toml", "rb") as file:
    project = tomli.load(file)["project"]
for bound in project["dependencies"]:
    assert ">=" in bound, f"{bound} has no lower bound"
    print(bound.replace(">=", "=="))
print(*project["optional-dependencies"]["test"], sep="\n")
END
"$venv/bin/python" -m pip install --quiet -r "$scratch/requirements.txt"
"$venv/bin/python" -m pip install --quiet --no-deps --editable .
grep == "$scratch/requirements.txt"
PATH="$venv/bin:$PATH" "$venv/bin/python" -m pytest "$@"
