defaults: [default, _self_]
trajectories: 4096
slow_trajectories: 4096
