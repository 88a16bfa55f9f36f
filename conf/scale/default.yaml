trajectories: null
symbols: 100000
warmup: 10000
tuning_trajectories: 128
tuning_symbols: 20320
# For experiments with more than two modes, or with many trackers.
slow_trajectories: 256
slow_symbols: 20320
slow_warmup: 10000
brief_tuning_trajectories: 32
brief_tuning_symbols: 10160
# For experiments on the waveform link whose error rates are high.
short_symbols: 20320
