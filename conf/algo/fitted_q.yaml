# Fitted Q-iteration, linear in the model's features. Its budget is max_samples
_target_: adprun.textbook.fitted_q.FittedQ
batch: 50000 # steps in each round
sweeps: 30 # of fits to each batch, where there is no horizon
exploration: 0.3 # the share of random actions
paths: 250 # that step together
