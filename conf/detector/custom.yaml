# Your own nn.Module: detector=custom detector._target_=my_module.MyDetector +detector.my_option=3
_target_: ???
name: custom
