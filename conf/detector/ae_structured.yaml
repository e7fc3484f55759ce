# For large arrays: LMMSE steps, with a prior across the bins that each frame infers for itself.
_target_: unfold.detectors.structured.detectors.AeStructured
name: ae_structured
keep: [null, null, null, null, null, null] # per learned layer: a cap on the devices in play, in units of about L
hidden: [8, 12, 16, 24, 24, 32]            # per layer: width of the per-bin network
threshold: 0.5             # on the activity probability
clustered: true            # neighbouring angular bins inform each other
joint: true                # all groups of a frame are used together
estimate_noise: true       # also the noise that channel variation adds
rounds: 40                 # of the shared layer, at most; 0 leaves out the initial EP iterations
array: null                # linear, planar or distributed; by default each frame chooses its basis
array_rows: null           # of a planar array, whose antennas are numbered row after row
interference: true         # mitigate interference, near-far devices and carrier offsets, frame by frame
design: null               # 1, that of version 1 checkpoints, has no shared layer at all; by default 2, or 1 for rounds=0
limits:                    # changes to unfold/detectors/structured/limits.py; a checkpoint has its own
  hard_rounds: 6
  crowded_load: 1.25
  most_devices: 2000
  most_raise: 2.0
  judged_room: 48
  hard_skip: 1
  calibrate_learned: 1
  flat_nodes: [-5.0, -3.8, -2.8, -2.0, -1.4, -0.9, -0.45, 0.0, 0.45, 0.9, 1.4, 2.1, 3.2]  # many antennas resolve powers finely
