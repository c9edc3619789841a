"""Train on MAPS: python recipes/maps/train.py hparams/jepoo.yaml"""

from majl_plugins import run_recipe

if __name__ == "__main__":
    run_recipe("maps")
