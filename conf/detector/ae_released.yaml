# AE-JABID as the authors' MATLAB code computes it.
defaults: [ae_paper, _self_]
name: ae_released
layers: 200
change_tolerance: 1.0e-5
residual_tolerance: 1.0e-5
damped_onsager: true
initial_mean: 2.220446049250313e-16
start_from_prior: true
log_odds_scale: 0.5
em_per_column: true
decision: peak_sum
