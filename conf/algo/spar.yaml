# Learns concave slopes by pure exploitation
_target_: adprun.algos.spar.Spar
iterations: 2000000 # paths to learn from
harmonic: 25 # a in the step a / (a + N - 1); 1 is the paper's 1/N
monotone: false # also make slopes rise with the price
