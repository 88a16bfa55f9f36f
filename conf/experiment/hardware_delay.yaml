# @package _global_
# part of hardware: the window and gradient trackers against feedback delay
name: hardware_delay
refine: drift
snr_db: 18
block: 32
training: 1016  # or sw_ls would be scored before its first update has arrived
trajectories: ${scale.slow_trajectories}
symbols: ${scale.slow_symbols}
warmup: ${scale.slow_warmup}
tuning:
  trajectories: ${scale.brief_tuning_trajectories}
  symbols: ${scale.brief_tuning_symbols}
trackers:
  - sw_ls
  - ls_sw_kabsch
  - ls_dd_czegledi
  - ls_ddlms
  - sw_kabsch
  - dd_kabsch
  - dd_czegledi
  - ddlms
  - mcma
  - cma
  - rde
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      delay: 0,32,128,256
      channel.drift: 2e-7,6e-7,2e-6,6e-6,2e-5
