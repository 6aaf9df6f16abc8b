# Each file chooses a settings class by its name. The classes hold the defaults: `iigatorch train --cfg` prints them all,
# and any of them can be set here or on the command line.
defaults:
  - data: steel
  - features: grey
  - optimizer: iiga
  - finetune: bayesian
  - model: mlp  # after the others, since a model may choose them
  - _self_
  - experiment: null
