# An earlier run's policy
_target_: adprun.algos.saved.Saved
path: null # the folder of an earlier run
