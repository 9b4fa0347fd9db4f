# Policy gradient, updated at every step
_target_: adprun.algos.gradient.EveryStep
features: null # the environment's own policy family, or a softmax over its default features
estimator: unbiased # literal is the paper's
sign: improve # literal adds the gradient even of a cost, as the paper prints it
baseline: true # under discounting, take the running mean off each reward
epochs: 5000000 # steps to learn from
theta: null # the start: a number, or one for each parameter
a: null # steps are a / n ** c; null calibrates them on a pilot run
c: 0.602 # the decay of the steps
