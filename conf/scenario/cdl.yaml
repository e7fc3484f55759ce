# The large array on 3GPP TR 38.901 CDL-C uplink channels. Needs the `sionna` extra.
defaults: [large, _self_]
name: cdl
channel: cdl_c
