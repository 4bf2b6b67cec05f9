_target_: own_trial.t_intervals
