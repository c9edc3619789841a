# The earlier name of karaoke.yaml. The weights that are now named shipped come from recipes/produced.
extends: karaoke.yaml
output_folder: results/shipped
