# @package _global_
# Your own table: CSV, TSV, xlsx or npz
defaults:
  - override /algo: exact

env:
  _target_: adprun.envs.tabular.Tabular
  criterion: discounted
  discount: null # 0.95 when discounted
  horizon: null # for env.criterion=finite
  path: null # of your file
  sense: null # max or min; min if the file has a cost column, else max
  start: null # a state, a list of them, or weights such as {good: 3, poor: 1}; all non-terminal states by default
  columns: null # which is which, such as {probability: Chance, stage: Week}; detected
  header: null # for a file with none, such as [state, action, next_state, probability]
  rewards: null # a second file, if they stand in one
  counts: false # true if the chances are counts of what was seen, or each row is one step
  at_most: null # limits on further columns, such as {fuel: 20}
  at_least: null # the same, from below
  terminal_reward: null # a file of states and what each is paid at the horizon
  layout: null # for .npz: action_first, state_first or action_last
  encoding: null # detected
  decimal: null # point or comma; detected
  sheet: null # of a workbook; detected
  max_megabytes: 1000 # the largest file that is read
