# @package _global_
# SER against cost, over window and stride
name: window_sweep
snr_db: 18
measure_speed: true
trackers:
  - {name: sw_kabsch, window: [8, 12, 16, 24, 32, 48], stride: [2, 6, 12, 24]}
  - {name: sw_ls, window: [8, 12, 16, 24, 32, 48], stride: [2, 6, 12, 24]}
  - dd_kabsch
  - dd_czegledi
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.drift: 3.57e-6,3.57e-5
