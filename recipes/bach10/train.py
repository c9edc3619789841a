"""Train on Bach10: python recipes/bach10/train.py hparams/score_supervised.yaml"""

from majl_plugins import run_recipe

if __name__ == "__main__":
    run_recipe("bach10")
