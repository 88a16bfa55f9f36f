# @package _global_
# receivers for PMD against drift, at mean DGDs of 0, 0.3 and 1 symbols
name: pmd_sweep
refine: drift
channel:
  segment_pdl_db: 0.25
snr_db: 19
# A filter that loses lock stays lost, so the best step depends on the record's length.
tuning:
  trajectories: ${scale.brief_tuning_trajectories}
  symbols: ${symbols}
trackers:
  - sw_ls
  - fir_ddlms
  - {name: pmd_hybrid, tracker: sw_ls}
  - {name: pmd_hybrid, tracker: sw_kabsch}
  - pmd_smoother
  - known_mmse
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.mean_dgd_ps: 0,10.7,35.7
      channel.drift: 1e-6,4e-6,1e-5,2e-5,5e-5,1.2e-4,3e-4
