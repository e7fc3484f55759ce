# Simultaneous orthogonal matching pursuit, on each group.
_target_: unfold.detectors.baselines.somp.Somp
name: somp
