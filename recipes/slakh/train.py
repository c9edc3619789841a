"""Train on Slakh2100: python recipes/slakh/train.py hparams/score_supervised.yaml"""

from majl_plugins import run_recipe

if __name__ == "__main__":
    run_recipe("slakh")
