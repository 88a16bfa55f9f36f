# @package _global_
# aggregated PDL over 1 µs, at three drifts
name: pdl_evolution
channel:
  segment_pdl_db: 0.7
symbols: 28000  # 1 µs
trackers: []
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.drift: 1e-8,3.57e-6,3.57e-5
