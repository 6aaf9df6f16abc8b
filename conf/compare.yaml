defaults:
  - data: steel
  - features: grey
  - model: mlp
  - optimizer: iiga
  - finetune: bayesian
  - _self_
  - experiment: null

methods: [iiga, iga, ga, pso, ga_pso, gsa, igsa]
