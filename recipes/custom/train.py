"""Train on your songs: python recipes/custom/train.py hparams/majl.yaml --data_folder DIR"""

from majl_plugins import run_recipe

if __name__ == "__main__":
    run_recipe("custom")
