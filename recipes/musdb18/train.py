"""Train on MUSDB18: python recipes/musdb18/train.py hparams/majl.yaml --data_folder DIR"""

from majl_plugins import run_recipe

if __name__ == "__main__":
    run_recipe("musdb18")
