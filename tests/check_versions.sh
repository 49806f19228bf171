#!/usr/bin/env bash
# Runs the tests on the `lowest` or the `newest` dependencies that pyproject.toml accepts, with the
# extension that is already built. `make versions-check` runs both.
set -euo pipefail
cd "$(dirname "$0")/.."
end=$1
venv=.venv-$end
install() { "$venv/bin/pip" install --quiet --disable-pip-version-check "$@"; }
"$PYTHON" -m venv "$venv"

"$venv/bin/python" - "$end" > "$venv/wanted.txt" << 'EOF'
import re, sys, tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
del extras["test"], extras["benchmark"]  # The test tools are the same at both ends.
for accepted in sum(extras.values(), project["dependencies"]):
    accepted = re.sub(r"\[.*\]", "", accepted)  # A constraint names no extras.
    print(accepted.replace(">=", "==") if sys.argv[1] == "lowest" else accepted)
EOF
TSFAST_REFERENCE_ONLY=1 install --editable . --constraint "$venv/wanted.txt"
# This comes before the other packages, which could hide a dependency that is not declared.
work=$(mktemp -d)
"$venv/bin/tsfast" demo --write "$work/hours.csv"
"$venv/bin/tsfast" fit "$work/hours.csv" --epochs 1 --out "$work/model" > /dev/null

install --upgrade --requirement "$venv/wanted.txt" \
  --requirement <(sed 's/==.*//' requirements/tests.txt)
install --no-deps neuralforecast # For its layers. The tests of whole frameworks skip.
"$venv/bin/pip" freeze | grep -iFf <(sed 's/[<>=].*/==/' "$venv/wanted.txt")
if [ "$end" = newest ]; then # A cap on pip's side must not pass for the newest release.
  index=$("$venv/bin/pip" index versions torch 2> /dev/null | sed -n '1s/.*(\([0-9.]*\).*/\1/p')
  "$venv/bin/python" -c "import torch; assert torch.__version__ >= '$index', torch.__version__"
fi
"$venv/bin/pytest" "${@:2}"
bash tests/check_compiled.sh "$venv/bin" "${@:2}"
