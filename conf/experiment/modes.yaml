# @package _global_
# SW-LS and SW-Kabsch against drift, with 2, 4 and 6 modes
name: modes
refine: drift
channel:
  segments: 4
  segment_pdl_db: 0.25
snr_db: 20
trajectories: ${scale.slow_trajectories}
symbols: ${scale.slow_symbols}
warmup: ${scale.slow_warmup}
trackers: [sw_ls, ls_sw_kabsch, sw_kabsch, known_zf]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.modes: 2,4,6
      channel.drift: 1e-7,1e-6,1e-5,3e-5,1e-4
