# A baseline rule
_target_: adprun.algos.fixed.Fixed
policy: null # the model's first rule by default
parameter: null # for a rule that takes one, such as a threshold
