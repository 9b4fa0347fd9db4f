_target_: hydra_plugins.adprun_sweeper.ResumingSweeper
params: null
redo_outdated: false # run again the jobs that another version of adprun finished
