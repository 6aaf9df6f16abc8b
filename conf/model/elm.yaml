# @package _global_
# An extreme learning machine. Its read-out is solved, so nothing is left to fine-tune.
defaults:
  - override /finetune: none

model:
  name: elm
