# @package _global_
# trackers against SNR at 3 dB of PDL, at three drifts
name: pdl_snr_sweep
refine: snr_db
channel:
  segment_pdl_db: 0.7
snr_db: [12, 14, 16, 18, 19, 20, 21, 22, 24, 26]
trackers:
  - sw_ls
  - ls_sw_kabsch
  - ls_dd_czegledi
  - ls_ddlms
  - mcma
  - {name: mcma, guard: false}
  - known_ml
  - known_diff
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.drift: 1e-8,3.57e-6,3.57e-5
