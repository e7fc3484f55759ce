# AE-JABID as the paper states it, with its misprints corrected. stf_paper.yaml explains the shared options.
_target_: unfold.detectors.amp.detectors.AeJabid
name: ae_paper
layers: 199
damping: 0.3
threshold: 0.9
change_tolerance: 1.0e-12
residual_tolerance: 0
damped_onsager: false
initial_mean: 0
start_from_prior: false
log_odds_scale: 1
em_per_column: false
em_old_mean: false
neighbour_weights: [1.0, 0.8, 0.6, 0.4]  # ζ; null takes the mean of the whole row
angular: true                            # a DFT across the antennas first
decision: peak                           # peak, peak_sum or row_mean
