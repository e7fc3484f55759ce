# Sixteen sites of two antennas over an area, with each device's total received power controlled.
defaults: [large, _self_]
name: cell_free
length: 14
channel: cell_free
