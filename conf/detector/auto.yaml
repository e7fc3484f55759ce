# stf_structured or ae_structured, whichever suits the frames' shape.
_target_: unfold.detectors.auto.Auto
name: auto
threshold: 0.5             # on the activity probability
array: null                # linear, planar or distributed; by default each frame chooses its basis
array_rows: null           # of a planar array, whose antennas are numbered row after row
interference: true         # mitigate interference, near-far devices and carrier offsets, frame by frame
