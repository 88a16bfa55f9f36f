# @package _global_
# blind trackers against SNR, at three drifts
name: snr_sweep
refine: snr_db
snr_db: [12, 14, 16, 17, 18, 19, 20, 21, 22, 24]
trackers:
  - sw_kabsch
  - dd_kabsch
  - dd_czegledi
  - {name: dd_czegledi, phase_step_size: tune}
  - mcma
  - {name: mcma, guard: false}
  - known_diff
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.drift: 1e-8,3.57e-6,3.57e-5
