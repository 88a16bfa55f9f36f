# Seconds: shows that everything runs. Its numbers are not for use.
trajectories: 16
symbols: 10160
warmup: 6000
tuning_trajectories: 16
tuning_symbols: 2032
slow_trajectories: 4
slow_symbols: 2032
slow_warmup: 1000
brief_tuning_trajectories: 4
brief_tuning_symbols: 2032
short_symbols: 4064
refines: false
