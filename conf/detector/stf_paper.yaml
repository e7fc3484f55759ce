# STF-JABID as the paper states it, with its misprints corrected.
_target_: unfold.detectors.amp.detectors.StfJabid
name: stf_paper
layers: 199                # iterations at most
damping: 0.3               # κ
threshold: 0.7             # on λ
change_tolerance: 1.0e-12  # stop when ‖Δx‖²/‖x‖² falls below this
residual_tolerance: 0      # or when ‖Y−Φx‖²/‖Y‖² does
damped_onsager: false      # the Onsager term uses V after damping
initial_mean: 0            # μ
start_from_prior: false    # x and v start at μ and τ, not at 0 and 1
log_odds_scale: 1          # β
em_per_column: false       # EM takes a ratio in each column, then their mean
em_old_mean: false         # the τ update uses the previous μ
exponent: columns          # e in I^e: columns or length
log_domain: true           # in exact mode; fast mode always is
clip_support: false        # π is clipped to [1e-20, 1]
index_by: power            # or magnitude
