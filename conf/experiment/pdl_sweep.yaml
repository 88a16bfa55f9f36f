# @package _global_
# pilot-aided trackers against drift, at three PDLs
name: pdl_sweep
refine: drift
snr_db: auto
trackers:
  - sw_ls
  - ls_sw_kabsch
  - ls_dd_czegledi
  - {name: ls_dd_czegledi, phase_step_size: tune}
  - ls_ddlms
  - known_ml
  # Not in the paper:
  - smoother
  - {name: smoother, look_ahead: 24}
  - beam
  - data_aided
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.segment_pdl_db: 0.25,0.7,1.1
      channel.drift: 1e-8,3e-8,1e-7,3e-7,1e-6,3e-6,1e-5,2e-5,3.57e-5,6e-5,1e-4,3e-4,1e-3
