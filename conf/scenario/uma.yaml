# The large array on 3GPP TR 38.901 urban macro uplink channels. Needs the `sionna` extra.
defaults: [large, _self_]
name: uma
channel: uma
