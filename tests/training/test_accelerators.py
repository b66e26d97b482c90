"""What can be checked without libtpu; scripts/compile_for_accelerators.py does the rest."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from cqtdiff_jax.accelerators import compiler_options
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.training.config import load_config

SCRIPTS = Path(__file__).parents[2] / "scripts"
programs = SimpleNamespace(**runpy.run_path(str(SCRIPTS / "accelerator_programs.py")))


# The paper's length, a prime, and twice a prime.
@pytest.mark.parametrize("length", [184184, 100003, 20014])
@pytest.mark.parametrize("build", [programs.training_step, programs.guided_sampler])
def test_programs_lowered_for_a_tpu_hold_no_awkward_fft(toy, build, length):
    config = toy(f"model.length={length}", "model.octaves=2", "model.bins_per_octave=64")
    stablehlo = programs.lower(build(config, jax.devices()), "tpu")
    assert programs.fft_lengths(stablehlo) and not programs.awkward_ffts(stablehlo)
    assert "reduce_window" not in stablehlo  # It aborts the compiler, under our limit on fast memory.


def test_a_users_own_limit_on_a_tpus_fast_memory_stands(monkeypatch):
    tpu = SimpleNamespace(platform="tpu")
    assert compiler_options(tpu) and not compiler_options(jax.devices()[0])
    monkeypatch.setenv("LIBTPU_INIT_ARGS", "--xla_tpu_scoped_vmem_limit_kib=16384")
    assert not compiler_options(tpu)


def test_cuda_keeps_the_plain_fft_and_the_check_sees_it(toy):
    stablehlo = programs.lower(programs.guided_sampler(toy("model.length=20014"), jax.devices()), "cuda")
    assert programs.awkward_ffts(stablehlo) == {20014}


def test_bfloat16_reaches_every_convolution():
    shape = ["model.octaves=1", "model.widths=(8,)", "model.layers=(1,)", "model.attention=(True, False)"]
    step = programs.training_step(load_config("smoke", [*shape, "compute.dtype=bfloat16"]), jax.devices())
    assert programs.convolution_types(programs.lower(step, "tpu")).keys() == {"bf16"}


def test_the_steps_only_collective_is_the_all_reduce_of_gradients_and_metrics(toy):
    step, arguments = programs.training_step(toy(), jax.devices())
    found = programs.collectives(step.lower(*arguments).compile().as_text())
    state = arguments[0]
    reduced = jax.tree.leaves((state.params, state.totals.loss, state.totals.examples))
    assert found.keys() == {"all-reduce"}
    assert found["all-reduce"][1] == 4 * sum(np.prod(leaf.shape) for leaf in reduced)


def test_a_collective_counts_once_by_its_whole_array_and_has_a_time_on_the_links():
    gather = '%g = bf16[32,8]{1,0} all-gather(%x), frontend_attributes={chain_id="7"}\n'
    scatter = "%s = f32[2,8]{1,0} reduce-scatter(%x), replica_groups={{0,1,2,3}}\n"
    assert programs.collectives(3 * gather + scatter) == {"all-gather": (1, 512), "reduce-scatter": (1, 256)}
    assert [programs.link_seconds(kind, 160, 4, 10) for kind in ("all-gather", "all-reduce")] == [6, 12]


def test_the_script_refuses_to_go_on_with_a_network(monkeypatch):
    leave = runpy.run_path(str(SCRIPTS / "compile_for_accelerators.py"))["leave_the_network"]
    monkeypatch.setitem(leave.__globals__, "has_network", lambda: True)
    monkeypatch.setenv("CQTDIFF_UNSHARED", "1")
    with pytest.raises(InputError, match="will not load libtpu"):
        leave()


@pytest.mark.parametrize(("name", "strided"), [("auto", False), ("direct", True)])
def test_a_gpus_weight_gradients_have_no_stride_which_would_hide_them_from_cudnn(name, strided, monkeypatch):
    monkeypatch.setenv("CQTDIFF_CONVOLUTION", name)
    shape = ["model.octaves=1", "model.widths=(8,)", "model.layers=(2,)", "model.attention=(False, False)"]
    stablehlo = programs.lower(programs.training_step(load_config("smoke", shape), jax.devices()), "cuda")
    assert bool(re.search(r"stablehlo\.convolution.*stride = \[(?!1, 1\])", stablehlo)) == strided


GOOD_CALL = (
    "%a = (bf16[64,5,3,64]{3,2,1,0}, u8[0]{0}) custom-call(%x, %dy), window={size=5x3 pad=2_2x1_1}, "
    'dim_labels=b01f_o01i->b01f, custom_call_target="__cudnn$convBackwardFilter"\n'
    '%k = bf16[256,5,3,256]{3,2,1,0} transpose(%w), metadata={op_name="up_0/layer_0/conv"}\n'
)


@pytest.mark.parametrize(
    ("hlo", "fault"),
    [
        (GOOD_CALL, None),
        (GOOD_CALL + GOOD_CALL.replace("5x3", "128x1024").replace("BackwardFilter", "Forward"), "window"),
        (GOOD_CALL.replace("BackwardFilter", "Forward"), "convBackwardFilter"),
        (GOOD_CALL.replace("256,5,3,256", "1,64,128,1024"), "transposes"),
    ],
)
def test_the_script_finds_each_fault_of_a_gpus_program(hlo, fault, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    faults = runpy.run_path(str(SCRIPTS / "compile_for_accelerators.py"))["gpu_faults"](hlo, True)
    assert [fault in text for text in faults] == ([True] if fault else [])
