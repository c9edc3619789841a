# The CPU preset without its extra dataset, which jepoo_mixed.py chooses.
extends: jepoo.yaml

extra_datasets: {}
