#!/usr/bin/env bash
# The two claims that docs/paper.md tests with more frames than the quick figures have.
set -euo pipefail
unfold evaluate 'detectors=[stf_released,gmmv_amp,somp,section_amp]' sweep=length 'values=[25,35,55]' \
  errors=400 frames=8192 output=results/check-figure6 "$@"
unfold evaluate scenario=mobile 'detectors=[ae_released]' frames=8192 errors=400 output=results/check-tfst \
  'points=[{channel:steep,spread:1},{channel:steep,spread:4},{channel:uniform,spread:1},{channel:uniform,spread:4}]' "$@"
