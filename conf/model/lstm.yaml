# @package _global_
# An LSTM. Scoring one costs many times what an MLP does, so the search is small.
defaults:
  - override /features: all
  - override /finetune: adam

model:
  name: lstm
optimizer:
  population: 20
  generations: 20
search_batch: 128
