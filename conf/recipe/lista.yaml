# Its N×N matrix S makes the iteration diverge at the default rate.
defaults: [default, _self_]
learning_rate: 0.003
