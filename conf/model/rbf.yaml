# @package _global_
# A radial basis network.
defaults:
  - override /finetune: bayesian

model:
  name: rbf
