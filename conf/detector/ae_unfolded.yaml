# ae_paper or ae_released at a fixed depth, with learned settings.
defaults: [ae_paper, _self_]
name: ae_unfolded
profile: paper             # or released, for the options of ae_released
layers: 10
change_tolerance: 0
learn: [damping, neighbour_weights, threshold, onsager_scale, variance_scale, log_odds_scale,
        prior_weight, residual_weight, estimate_damping, slab_offset, activity_cap,
        log_odds_offset, window_weight, row_weight, slopes]
tied: false                # true, or a list of the names that all layers share
least_damping: 0           # the lowest value that learning can reach
