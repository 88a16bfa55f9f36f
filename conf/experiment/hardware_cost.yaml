# @package _global_
# part of hardware: drift tolerance against operations a symbol, with no block or delay
name: hardware_cost
refine: drift
snr_db: 18
training: 1016
trajectories: ${scale.slow_trajectories}
symbols: ${scale.slow_symbols}
warmup: ${scale.slow_warmup}
tuning:
  trajectories: ${scale.brief_tuning_trajectories}
  symbols: ${scale.brief_tuning_symbols}
trackers:
  - {name: sw_ls, stride: [3, 6, 12]}
  - ls_sw_kabsch
  - ls_dd_czegledi
  - ls_ddlms
  - rls
  - smoother
  - beam
  - sw_kabsch
  - dd_kabsch
  - dd_czegledi
  - ddlms
  - mcma
  - cma
  - rde
  - blind_beam
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.drift: 1e-6,3e-6,1e-5,3e-5,1e-4,3e-4,1e-3
