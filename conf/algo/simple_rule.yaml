# The shortest rule that is nearly as good as the exact solution, or as a value network
_target_: adprun.algos.simple_rule.SimpleRuleSearch
max_size: 12 # of a rule, which counts one for each term and number in it
teacher: null # the folder of a run to learn from, in place of solving again
max_states: 4000000 # up to here the teacher is the exact solution
effort: 1 # scales the samples of the search, and of a teacher that has to be learned
