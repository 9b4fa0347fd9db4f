hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${adprun_uid:}
  sweep:
    dir: first_sweep
    subdir: .jobs
  launcher:
    _target_: hydra._internal.core_plugins.basic_launcher.BasicLauncher
  sweeper:
    _target_: hydra_plugins.adprun_sweeper.ResumingSweeper
    params: null
  help:
    app_name: adprun
    header: '${hydra.help.app_name} is powered by Hydra.

      '
    footer: 'Powered by Hydra (https://hydra.cc)

      Use --hydra-help to view Hydra specific help

      '
    template: "adprun: run a dynamic-programming method, and measure how far its policy\
      \ is from optimal.\n\n  adprun env=bdp algo=mg_lstd                        \
      \   one run\n  adprun env=queue env.buffer=1000                      override\
      \ any setting\n  adprun -m env=bdp algo=mg_lstd,lspi seed='range(20)'  a sweep\n\
      \  adprun env=tabular env.path=FILE env.discount=0.9     a model of your own\n\
      \  adprun experiment=NAME                                a preset\n  adprun\
      \ list                                           what there is, and what fits\
      \ together\n  adprun paper NAME [--quick]                           regenerate\
      \ a paper, or the leaderboard\n  adprun report FOLDER                      \
      \            redraw from stored results\n\nSettings (add env= and algo= to see\
      \ theirs):\n\n$CONFIG\nHydra's own flags: adprun --hydra-help\n"
  hydra_help:
    template: 'Hydra (${hydra.runtime.version})

      See https://hydra.cc for more info.


      == Flags ==

      $FLAGS_HELP


      == Configuration groups ==

      Compose your configuration from those groups (For example, append hydra/job_logging=disabled
      to command line)


      $HYDRA_CONFIG_GROUPS


      Use ''--cfg hydra'' to Show the Hydra config.

      '
    hydra_help: ???
  hydra_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  job_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  env: {}
  mode: MULTIRUN
  searchpath:
  - file://${adprun_root:}/experiments
  - file://${adprun_own_conf:}
  callbacks: {}
  output_subdir: null
  overrides:
    hydra:
    - hydra.sweep.dir=first_sweep
    - hydra.mode=MULTIRUN
    task:
    - algo=exact
    - env.resources=2
    - report=false
  job:
    name: adprun
    chdir: null
    override_dirname: algo=exact,env.resources=2,report=false
    id: ???
    num: ???
    config_name: config
    env_set: {}
    env_copy: []
    config:
      override_dirname:
        kv_sep: '='
        item_sep: ','
        exclude_keys: []
  runtime:
    version: 1.3.8
    version_base: '1.3'
    cwd: .
    config_sources:
    - path: hydra.conf
      schema: pkg
      provider: hydra
    - path: adprun/conf
      schema: file
      provider: main
    - path: adprun/experiments
      schema: file
      provider: hydra.searchpath in main
    - path: adprun/conf
      schema: file
      provider: hydra.searchpath in main
    - path: ''
      schema: structured
      provider: schema
    output_dir: ???
    choices:
      experiment: null
      eval: auto
      env: bdp
      algo: exact
      tuned: bdp-exact
      hydra/env: default
      hydra/callbacks: null
      hydra/job_logging: none
      hydra/hydra_logging: none
      hydra/hydra_help: default
      hydra/help: default
      hydra/sweeper: resuming
      hydra/launcher: basic
      hydra/output: default
  verbose: false
seed: 0
report: false
algo:
  _target_: adprun.algos.exact.Exact
  tolerance: 1.0e-06
  max_iterations: 1000000
env:
  _target_: adprun.envs.bdp.BirthDeathPricing
  criterion: discounted
  discount: null
  horizon: null
  resources: 2
  prices:
  - 0.9
  - 1.0
  - 1.1
  birth:
  - 0.6
  - 0.5
  - 0.3
  death:
  - 0.2
  - 0.2
  - 0.4
eval:
  method: auto
  max_states: 4000000
  paths: null
  max_steps: 20000
  variance_reduction: true
  checkpoints: 10
  baselines: true
