import pytest
from helpers import ROOT, write_text

from majl_plugins import MajlError
from majl_plugins.cli.main import main
from majl_plugins.training.config.hparams import load_hparams, parse_overrides
from majl_plugins.training.config.run_options import NAMES


def settings(name, *words):
    return load_hparams(str(name), parse_overrides(list(words)), NAMES).settings


@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("hparams/**/*.yaml"), *ROOT.glob("recipes/produced/leg*.yaml")]),
    ids=lambda path: path.stem,
)
def test_every_file_loads_and_names_its_own_folder(path):
    assert settings(path).output_folder.startswith("results/")


def test_overrides_reach_references_and_merge_into_mappings():
    chosen = settings(
        "shipped", "--lr=1e-3", "--augmentation", "{gain_db: 1}", "--data_folder", "a=b: #1"
    )
    assert chosen.opt_class.keywords["lr"] == 0.001
    assert (chosen.augmentation.gain_db, chosen.augmentation.eq_db) == (1, 7)
    assert chosen.data_folder == "a=b: #1"


def test_another_plugin_does_not_inherit_arguments():
    assert settings("asteroid.yaml", "--separator", "unet").separator_args == {}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--max_minuts 3", "Did you mean '--max_minutes'"),
        ("--separator compakt", "Did you mean 'compact'"),
        ("--method dhws", "Did you mean 'dwhs'"),
        ("--dataset mir-1k", "Did you mean 'mir1k'"),
        ("--method_args {warmpu:}", "Did you mean 'warmup'"),
        ("--augmentation {gian_db:}", "Did you mean 'gain_db'"),
        ("--batch_size many", "batch_size must be a whole number"),
        ("--max_minutes 0", "must be above 0"),
        ("--confidence_threshold 70", "from 0 to 1"),
        ("--lr fast", "optimizer"),
        ("--precision fp16 --device cpu", "needs a GPU"),
        ("--freeze_separator --freeze_estimator", "Nothing is left to train"),
        ("--max_steps", "max_steps must be a whole number, not True"),
        ('--augmentation {"balance_db":3}', "augmentation.balance_db must be [lowest, highest]"),
        ('--augmentation {"eq_share":true}', "augmentation.eq_share must be a number"),
        ("--augmentation 3", "augmentation must be a mapping"),
        ("--teacher [[]]", "teacher must be text"),
        ("--blur_cents -1", "blur_cents must be 0 or more"),
        ("--train_logger log.txt", "train_logger must be a SpeechBrain logger"),
        ("--grad_accumulation_factor 0", "grad_accumulation_factor must be above 0"),
        ("--precision fp8", "precision must be 'auto', 'fp32', 'bf16' or 'fp16'"),
        ("--jit", "jit is not supported"),
        ("--data_parallel_backend", "torchrun"),
        ("--distributed_launch", "torchrun"),
        ("--eval_precision fp16 --device cpu", "needs a GPU"),
        ("--log_config a.yaml", "log_config is not supported"),
        ("--skip_nonfinite_grads false", "cannot be turned off"),
        ("--compile --compile_module_keys [model]", "compile_module_keys must be 'objective'"),
        ("--auto_mix_prec --device cpu", "needs a GPU"),
        ("stray", "Expected --key value"),
    ],
)
def test_bad_settings_stop_the_run(tmp_path, capsys, words, cause):
    assert main(["train", "majl.yaml", *words.split(), "--output_folder", str(tmp_path)]) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("extends: majl.yaml\nbatchsize: 3", "Did you mean 'batch_size'"),
        ("extends: mine.yaml", "extends itself"),
        ("seed: [1", "not valid YAML"),
        ("data_folder: !PLACEHOLDER", "data_folder.*PLACEHOLDER"),
        ("", "expected YAML"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, cause):
    with pytest.raises(MajlError, match=f"mine.yaml: .*{cause}"):
        settings(write_text(tmp_path / "mine.yaml", text))
