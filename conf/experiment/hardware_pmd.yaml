# @package _global_
# part of hardware: the receivers for PMD against feedback delay and operations a symbol
name: hardware_pmd
refine: drift
channel:
  mean_dgd_ps: 10.7
snr_db: 18
training: ${scale.slow_warmup}  # a delayed filter converges slowly
trajectories: ${scale.slow_trajectories}
symbols: ${scale.slow_symbols}
warmup: ${scale.slow_warmup}
tuning:
  trajectories: ${scale.brief_tuning_trajectories}
  symbols: ${scale.brief_tuning_symbols}
trackers:
  - {name: fir_ddlms, block: 32, delay: [0, 32, 128]}
  - {name: fir_cma, block: 32, delay: [0, 32, 128]}
  - {name: fir_rde, block: 32, delay: [0, 32, 128]}
  - fir_ddlms
  - fir_cma
  - fir_rde
  - pmd_hybrid
  - pmd_smoother
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel.drift: 1e-7,6e-7,3e-6,2e-5,1e-4,3e-4
