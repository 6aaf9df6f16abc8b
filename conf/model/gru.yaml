# @package _global_
# A GRU. Scoring one costs many times what an MLP does, so the search is small.
defaults:
  - override /features: all
  - override /finetune: adam

model:
  name: gru
optimizer:
  population: 20
  generations: 20
search_batch: 128
