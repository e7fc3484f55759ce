# @package _global_
# The README's first run: eight layers of AE-JABID, for one link.
defaults: [override /scenario: large, override /detector: ae_unfolded]
scenario: {length: 14}
detector: {layers: 8, least_damping: 0.1}
trainer: {max_steps: 200}
data: {batch: 8}
optimizer: {learning_rate: 0.05}
validation: {every: 100, batches: 16}
