# The best parameters of a rule
_target_: adprun.algos.tune.Tune
policy: null # the model's first rule that has any
parameters: null # those to hold fixed, such as {cap: 6}
effort: 1 # scales the samples for each candidate
