# The supervised baseline of score_supervised.yaml: the same separator, trained on stems.
extends: score_supervised.yaml

network_args:
  critic: none
  width: 128
  hidden: 192
  blocks: 4
  repeats: 1
objective: stem_supervised
# As many steps as the separator has in stages 2 and 3 together.
number_of_epochs: 2
