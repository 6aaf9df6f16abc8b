# The class OptimizeJob holds the defaults: `iigatorch optimize --cfg` prints them.
defaults:
  - _self_
