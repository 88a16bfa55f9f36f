# @package _global_
# drift tolerance against feedback delay, in blocks of 32 symbols
name: hardware_delay
refine: drift
snr_db: 18
training: 1016  # or sw_ls would be scored before its first update has arrived
block: 32
trajectories: ${scale.slow_trajectories}
symbols: ${scale.slow_symbols}
warmup: ${scale.slow_warmup}
trackers: [sw_ls, ls_sw_kabsch, ls_dd_czegledi, ls_ddlms, sw_kabsch, dd_kabsch, dd_czegledi, mcma, ddlms, cma, rde]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      delay: 0,32,128,512
      channel.drift: 1e-7,1e-6,1e-5,1e-4
