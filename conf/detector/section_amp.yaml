# Section-wise AMP, on each group.
_target_: unfold.detectors.baselines.section_amp.SectionAmp
name: section_amp
layers: 5
activity_rate: 0.1
channel_power: 1.0
