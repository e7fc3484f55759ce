# Maximum-likelihood powers from the sample covariance, by coordinate descent.
_target_: unfold.detectors.baselines.covariance_ml.CovarianceMl
name: covariance_ml
sweeps: 15
threshold: 0.5             # a power equal to σ², for `detect` without validation frames; `evaluate` tunes it
