# For stf_unfolded, and for any run that sets `evolution`.
defaults: [default, _self_]
evolution: {pairs: 4, scale: 0.1}
learning_rate: 0.05
nmse: 0.3
activity: 0.0
soft_errors: 1.0
