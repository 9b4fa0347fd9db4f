# A neural network for the values, and one step of look-ahead through the model
_target_: adprun.algos.value_network.ValueNetwork
effort: 1 # scales the work
seconds: null # stop learning by then, with the best policy so far
