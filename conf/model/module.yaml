# @package _global_
# Your own nn.Module, from model.factory.
defaults:
  - override /finetune: adam

model:
  name: module
