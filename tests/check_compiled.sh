#!/usr/bin/env bash
# Runs the tests of the GPU kernels' compiled code with the Python in the folder $1. The mock GPU
# needs a CPU build of torch; another build has the simulator alone, and any real GPU.
set -euo pipefail
if "$1/python" -c "import sys, torch; sys.exit(torch.backends.cuda.is_built())"; then
  "$1/pytest" -p mock_gpu tests/simulated tests/gpu "${@:2}"
else
  "$1/pytest" --simulate tests/simulated "${@:2}"
fi
