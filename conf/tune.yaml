defaults:
  - data: steel
  - features: grey
  - optimizer: iiga
  - finetune: bayesian
  - model: mlp  # after the others, since a model may choose them
  - _self_
  - experiment: null
