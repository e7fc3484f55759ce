# stf_paper or stf_released at a fixed depth, with learned settings.
defaults: [stf_paper, _self_]
name: stf_unfolded
profile: paper             # or released, for the options of stf_released
layers: 20
change_tolerance: 0
learn: [damping, threshold, onsager_scale, variance_scale, log_odds_scale,
        prior_weight, residual_weight, estimate_damping, slab_offset, activity_cap,
        log_odds_offset, activity_reset, device_power_weight, slopes]
tied: [residual_weight, slab_offset, log_odds_offset, activity_reset, device_power_weight]  # or true or false for all
least_damping: 0.2         # learned values below this make about one frame in a thousand diverge
