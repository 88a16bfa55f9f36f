# @package _global_
# blind trackers against drift, with tuned and fixed steps
name: drift_sweep
refine: drift
snr_db: 18
trackers:
  - sw_kabsch
  - dd_kabsch
  - dd_czegledi
  - {name: dd_czegledi, phase_step_size: tune}
  - mcma
  - {name: dd_czegledi, step_size: [0.03, 0.001], label: dd_czegledi step_size=0.001}
  - {name: mcma, step_size: [0.01, 0.001], label: mcma step_size=0.001}
  - known_diff
  # Not in the paper:
  - blind_beam
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.drift: 1e-8,3e-8,1e-7,3e-7,1e-6,3e-6,1e-5,2e-5,3.57e-5,6e-5,1e-4,3e-4,1e-3
