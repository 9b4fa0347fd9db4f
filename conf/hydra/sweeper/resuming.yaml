_target_: hydra_plugins.adprun_sweeper.ResumingSweeper
params: null
