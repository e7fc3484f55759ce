# For small arrays: LMMSE steps, with coherent detection across the groups where the channel allows it.
_target_: unfold.detectors.structured.detectors.StfStructured
name: stf_structured
keep: [null, null, null, null, null, null, null, null, null]  # per learned layer: a cap on the devices in play, in units of about L
hidden: 32                 # width of the per-device network
threshold: 0.5             # on the activity probability
shared_index: true         # the antennas of a group share one index
coherent: true             # each group's channel is predicted from the others
estimate_noise: true
rounds: 40                 # of the shared layer, at most; 0 leaves out the initial EP iterations
interference: true         # mitigate interference, near-far devices and carrier offsets, frame by frame
design: null               # 1, that of version 1 checkpoints, has no shared layer at all; by default 2, or 1 for rounds=0
limits:                    # changes to unfold/detectors/structured/limits.py; a checkpoint has its own
  hard_rounds: 6
  crowded_load: 1.25
  most_devices: 2000
  most_raise: 2.0
  faint_spare: 64
  calibrate_learned: 1
