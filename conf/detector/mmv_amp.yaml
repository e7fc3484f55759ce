# MMV-AMP (Liu and Yu, IEEE TSP 2018). To unfold it: layers=10 change_tolerance=0 learn=[damping,threshold]
_target_: unfold.detectors.amp.mmv.MmvAmp
name: mmv_amp
layers: 60                 # iterations at most
damping: 0.3               # κ; 0 is the published recursion
threshold: 0.5             # `evaluate` tunes it, unless it is learned
change_tolerance: 1.0e-5   # stop when ‖ΔX‖²/‖X‖² falls below this
activity_rate: null        # ε; by default EM finds it
jacobian: trace            # or matrix, the Onsager term as published, which is less stable
learn: []                  # any of damping, threshold, onsager_scale, variance_scale, log_odds_scale
tied: false
