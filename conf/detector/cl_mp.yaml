# Covariance-learning matching pursuit (Marata, Ollila and Alves, arXiv:2405.02741).
_target_: unfold.detectors.baselines.cl_mp.ClMp
name: cl_mp
top: null                  # K_a, if it is told; otherwise it stops by itself
threshold: 0.5             # a power equal to σ², for `detect` without validation frames; `evaluate` tunes it
