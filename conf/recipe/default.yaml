# The values of train.yaml's `auto` keys, for a detector without a recipe of its own, and for your own parts or loss.
evolution: null
learning_rate: 0.03
nmse: 1.0
activity: 20.0
soft_errors: 0.0
batches: 32
