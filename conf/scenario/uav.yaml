# Devices in a disc below a UAV, with path loss, lines of sight and open-loop power control.
defaults: [large, _self_]
name: uav
length: 32
channel: uav
rician_factor_db: 10   # of the devices that have a line of sight
link:
  height_m: 100
  radius_m: 500        # active devices lie uniformly in this disc
  power_dbm: 14        # a device's highest transmit power
  environment: paper   # suburban, urban, dense_urban, high_rise, or [LoS loss in dB, NLoS loss in dB, a, b]
  target_snr_db: 0     # of each device, in an entry of Y; null sends at full power
  control_error_db: 2  # the standard deviation of a device's error in reaching it
