defaults:
  - _self_
  - algo: exact # before env, so that an environment can name its own default
  - env: bdp
  - eval: auto
  - optional tuned: ${env}-${algo}
  - experiment: null
  - override hydra/sweeper: resuming
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0 # fixes the algorithm's random numbers, and the score's
max_samples: null # the most transitions that a sampling method may simulate
report: true # draw the plots and report.html; `adprun report FOLDER` does it later
keep: everything # or policy (no policy.csv), or result (no policy at all): to save disk and time

hydra:
  searchpath:
    - file://${adprun_root:}/experiments
    - file://${adprun_own_conf:}
  output_subdir: null # the run writes .hydra/ itself, once it knows that the folder is free
  job:
    name: adprun
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${adprun_uid:}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-sweep-${adprun_uid:}
    subdir: . # each job's own folder is named after its settings
  help:
    app_name: adprun
    template: |
      adprun: run a dynamic-programming method, and measure how far its policy is from optimal.

        adprun env=bdp algo=mg_lstd                           one run
        adprun env=queue env.buffer=1000                      override any setting
        adprun -m env=bdp algo=mg_lstd,lspi seed='range(20)'  a sweep
        adprun env=tabular env.path=FILE env.discount=0.9     a model of your own
        adprun check env=shelf.Shelf                          its faults, size and time, without solving
        adprun experiment=NAME                                a preset
        adprun list [envs|algos|presets|papers|fits]          what there is, and what fits together
        adprun paper NAME [--quick]                           regenerate a paper, or the leaderboard
        adprun export FOLDER FILE.py                          write a run's policy as plain Python
        adprun rerun FOLDER                                   repeat a run
        adprun report FOLDER... [--format pdf,svg,tex]        redraw, join sweeps, or make for print

      Settings (add env= and algo= to see theirs):

      $CONFIG
      Hydra's own flags: adprun --hydra-help
