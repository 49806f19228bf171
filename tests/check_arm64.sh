#!/usr/bin/env bash
# Builds the portable kernels for aarch64 Linux, and runs tests on them under qemu. `make arm64-check`
# runs it, on Debian 12 with qemu-user and g++-aarch64-linux-gnu. It installs nothing outside build/.
set -euo pipefail
cd "$(dirname "$0")/.."
for tool in apt-get qemu-aarch64 aarch64-linux-gnu-g++; do
  command -v $tool > /dev/null || { echo "This check needs $tool." >&2; exit 1; }
done
work=$PWD/build/arm64
root=$work/root

if [[ ! -e $work/installed ]]; then
  mkdir -p "$work"/{lists,archives}/partial "$root"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(whoami)"
    -o Dir::State="$work" -o Dir::State::status=/dev/null -o Dir::Cache="$work")
  "${apt[@]}" update
  "${apt[@]}" install --download-only --no-install-recommends python3.11 libpython3.11-dev libstdc++6
  for package in "$work"/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
  install() {
    "$BIN/pip" install --quiet --disable-pip-version-check --target "$work/packages" --only-binary :all: \
      --python-version 3.11 --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 "$@"
  }
  # Later wheels of torch need CUDA, and pip would choose this one's dependencies for x86-64.
  install --no-deps torch==2.9.1
  install filelock fsspec jinja2 networkx sympy typing-extensions \
    --requirement <(grep -v '^torch' requirements/run.txt) \
    --requirement <(grep -E '^(pytest|pytest-xdist|hypothesis|PyWavelets)==' requirements/tests.txt)
  touch "$work/installed"
fi

# Python names this script as its own executable, so the processes that it starts are emulated too.
cat > "$root/usr/bin/python" << EOF
#!/bin/sh
PYTHONPATH=$work/packages exec qemu-aarch64 -cpu neoverse-n1 -L $root -0 "\$0" $root/usr/bin/python3.11 "\$@"
EOF
chmod +x "$root/usr/bin/python"

PATH=$BIN:$PATH CXX="aarch64-linux-gnu-g++ -idirafter $root/usr/include" \
  "$root/usr/bin/python" setup.py --quiet build --build-base "$work" --build-lib "$work/lib"
cp -r testing tests pyproject.toml "$work/lib"
cd "$work/lib"
"$root/usr/bin/python" -m pytest "$@"
