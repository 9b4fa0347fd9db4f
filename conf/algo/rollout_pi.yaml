# Policy iteration by rollouts, with a small neural network
_target_: adprun.algos.rollout.RolloutPolicyIteration
effort: 1 # scales the samples
length: null # the steps of a rollout; found from how long an action matters
seconds: null # stop learning by then, with the best policy so far
