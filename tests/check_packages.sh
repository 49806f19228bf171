#!/usr/bin/env bash
# Installs the committed tree in each way that users can, outside the checkout. `make package-check`
# runs it. It builds the extension four times, so it is not part of `make test`.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$repository" source
"$BIN/python" -m build --outdir dist source > build.log # The wheel is built from the sdist.
"$PYTHON" -m venv clean
install() { clean/bin/pip install --quiet --disable-pip-version-check "$@"; }
install --requirement <(grep -E '^(torch|numpy)==' source/requirements/run.txt)

for package in dist/*.whl dist/*.tar.gz "git+file://$repository"; do
  echo "== $package"
  install "$package"
  clean/bin/tsfast demo 2> /dev/null | grep "on the cpu backend"
  clean/bin/pip uninstall --quiet --yes tsfast
done

echo "== the README's lines, from the root of a clone"
(
  cd source
  export PATH="$work/clean/bin:$PATH"
  lines() { sed -n "/^\`\`\`$1\$/,/^\`\`\`\$/{/^\`/!p}" README.md; }
  bash -e <(lines sh | grep '^pip ') > ../install.log
  python -W "error:tsfast:" <(lines python | sed 's/"hours.csv"/tsfast.data.demo_series(1000)/')
  python -m tsfast info --check | grep "sci_tree *cpu (checked)"
  pytest --quiet | tail --lines 20
  timeout 600 pytest --benchmark-only --quiet | sed -n '/^gains$/,$p' | grep -A 40 "times faster"
)
clean/bin/pip uninstall --quiet --yes tsfast

echo "== without a compiler"
if CXX=absent install dist/*.tar.gz --no-cache-dir 2> error.log; then exit 1; fi
grep --max-count 1 TSFAST_REFERENCE_ONLY error.log
CXX=absent TSFAST_REFERENCE_ONLY=1 install dist/*.tar.gz --no-cache-dir
clean/bin/tsfast info | grep "sci_tree *reference"
clean/bin/pip uninstall --quiet --yes tsfast
