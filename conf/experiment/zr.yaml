# @package _global_
# OSNR penalty against rotation, on a link modelled on 400ZR
name: zr
refine: snr_db
refine_to: 0.1
symbol_rate: 60e9
frame: 32
pilots: 1
channel:
  mean_dgd_ps: 28
  mean_pdl_db: 2
  carrier_offset_hz: 1.8e9
osnr_db: [19.5, 20.5, 21.5, 23, 26]
target_ber: 1.25e-2
symbols: ${scale.short_symbols}
# A filter that loses lock stays lost, so the best step depends on the record's length.
tuning:
  trajectories: ${scale.brief_tuning_trajectories}
  symbols: ${symbols}
trackers:
  - fir_ddlms
  - {name: pmd_hybrid, tracker: sw_ls}
  - pmd_smoother
  - known_mmse
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.rotation_mrad_s: 0.05,0.5,5.1,20,50,100,200,1000,2000,5000
