defaults: [default, _self_]
trajectories: 64
slow_trajectories: 64
