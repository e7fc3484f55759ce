# STF-JABID as the authors' MATLAB code computes it.
defaults: [stf_paper, _self_]
name: stf_released
layers: 200
threshold: 0.5
change_tolerance: 1.0e-5
residual_tolerance: 1.0e-5
damped_onsager: true
initial_mean: 2.220446049250313e-16
em_old_mean: true
exponent: length
log_domain: false
clip_support: true
index_by: magnitude
