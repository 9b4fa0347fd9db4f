# A baseline rule, or a policy of your own
_target_: adprun.algos.fixed.Fixed
policy: null # a rule, FILE.csv or module.function; the model's first rule by default
parameter: null # for a rule that takes one, such as a threshold
parameters: null # by name, such as {level: 12}; any that are left out are tuned
