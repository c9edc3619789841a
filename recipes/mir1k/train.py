"""Train on MIR-1K: python recipes/mir1k/train.py hparams/majl.yaml --data_folder MIR-1K"""

from majl_plugins import run_recipe

if __name__ == "__main__":
    run_recipe("mir1k")
