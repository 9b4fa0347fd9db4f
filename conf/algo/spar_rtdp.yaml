# SPAR with expected slopes, from a known law
_target_: adprun.algos.spar.RtdpSpar
iterations: 200000 # paths to learn from
monotone: false # also make slopes rise with the price
