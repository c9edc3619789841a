"""Train on MIR-ST500: python recipes/mir_st500/train.py hparams/majl.yaml --data_folder DIR"""

from majl_plugins import run_recipe

if __name__ == "__main__":
    run_recipe("mir_st500")
