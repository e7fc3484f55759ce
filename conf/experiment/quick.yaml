# @package _global_
# A brief run of STF-JABID.
defaults: [override /scenario: small, override /detector: stf_unfolded]
trainer: {max_steps: 80}
data: {batch: 16}
optimizer: {learning_rate: 0.05}
validation: {every: 20}
