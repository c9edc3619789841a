"""Train on MAESTRO: python recipes/maestro/train.py hparams/jepoo.yaml"""

from majl_plugins import run_recipe

if __name__ == "__main__":
    run_recipe("maestro")
