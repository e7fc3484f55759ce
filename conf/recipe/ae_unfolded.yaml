# Backpropagation on the count of errors, whose gradient is bounded where the cross-entropy's is not.
defaults: [default, _self_]
learning_rate: 0.05
nmse: 0.5
activity: 0.0
soft_errors: 1.0
