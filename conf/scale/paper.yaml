defaults: [default, _self_]
trajectories: 100000
slow_trajectories: 4096
