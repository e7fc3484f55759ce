#!/usr/bin/env bash
# Install, train eight layers of AE-JABID, and plot their errors beside those of the original's iterations.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh
export PATH="$PWD/.venv/bin:$PATH"
export UNFOLD_KERNELS=0 # compiling them would take longer than this whole run
unfold train experiment=quickstart output=runs/quickstart
unfold evaluate scenario=large scenario.length=14 by_layer=true frames=512 errors=null floors=false output=results/quickstart \
  'detectors=[{name:ae_released,layers:50,label:original},{checkpoint:runs/quickstart/best.safetensors,label:trained}]'
echo "The plot is results/quickstart/results.png. For the training logs: .venv/bin/tensorboard --logdir runs"
