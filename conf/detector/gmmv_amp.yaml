# GMMV-AMP: benchmark 1 in the antenna domain.
defaults: [benchmark1, _self_]
name: gmmv_amp
angular: false
decision: row_mean
threshold: 0.5
