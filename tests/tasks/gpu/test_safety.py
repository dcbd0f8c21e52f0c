"""What can be known of a GPU without one: the source compiles, and a wrong answer is caught."""

import re
import subprocess
import sys
import weakref

import numpy as np
import pytest

import creditsim
from creditsim_tasks.gpu import fitting, host, source, trial
from creditsim_tasks.gpu.batches import answers
from gpus import ON_A_REAL_GPU, device_with, why_no_gpu
from helpers import loan_spec, run_here, saved


@pytest.fixture
def untried():
    fitting._tried.cache_clear()
    yield
    fitting._tried.cache_clear()


@pytest.mark.parametrize("threads", [1, 4, ON_A_REAL_GPU])
def test_the_trial_book_gets_its_known_answers(threads):
    assert trial.answers_of(device_with(threads)) == trial.KNOWN_ANSWERS


def test_the_trees_are_the_same_with_the_warps_of_a_gpu():
    fits = [fit for fit in trial.trial_fits() if hasattr(fit.path[0], "max_depth")]
    ours, expected = (answers(device_with(threads), fits) for threads in (64, 1))
    assert np.array_equal([one.pds for one in ours], [one.pds for one in expected])


def test_every_kernel_has_work_to_do_in_the_trial():
    class Watched(host.HostDevice):
        """It notes the kernels that change anything in its memory."""

        def _zeroed_bytes(self, count):
            memory, address = super()._zeroed_bytes(count)
            memories[address] = memory
            return memory, address

        def _launch(self, kernel, *rest):
            before = {} if kernel in working else {at: one.copy() for at, one in memories.items()}
            super()._launch(kernel, *rest)
            if any(not np.array_equal(one, memories[at]) for at, one in before.items()):
                working.add(kernel)

    memories = weakref.WeakValueDictionary()
    working = set()
    trial.answers_of(Watched())
    assert working == set(re.findall(r"^KERNEL\((\w+)", source.kernel_source(), re.MULTILINE))


@pytest.mark.usefixtures("untried")
def test_a_gpu_that_loses_a_block_is_not_used_and_the_run_says_so(monkeypatch, cli, refused):
    launch = host.HostDevice._launch

    def losing(device, kernel, items, parts, *rest):
        launch(device, kernel, items, parts - (kernel == "count_histograms"), *rest)

    monkeypatch.setenv("CREDITSIM_EMULATE_GPU", "1")
    monkeypatch.setattr(host.HostDevice, "_launch", losing)
    # Tried in this process, which has the fault.
    monkeypatch.setattr(
        "creditsim.execution.ray.cluster.gpu_problem_here",
        lambda task, models, _: task.gpu_problem(models[0]),
    )
    said = "gives wrong PDs on a trial book, for xgboost"
    assert said in refused("run", saved(loan_spec(device="cuda")))
    outcome = cli("run", saved(loan_spec(device="auto")), "--workers", 0, "--no-report")
    assert said in outcome.err
    assert creditsim.open_run("runs/loans").manifest.auto_device == "cpu"


@pytest.mark.usefixtures("untried")
def test_the_trial_ends_on_a_gpu_that_does_nothing(monkeypatch):
    monkeypatch.setenv("CREDITSIM_EMULATE_GPU", "1")
    monkeypatch.setattr(host.HostDevice, "_launch", lambda *_: None)
    assert "goes on past its last step" in fitting.gpu_problem()


@pytest.mark.usefixtures("untried")
def test_without_the_extra_cuda_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "Install the extra creditsim[gpu]" in fitting.gpu_problem()


@pytest.mark.usefixtures("untried")
def test_cupy_without_a_driver_is_a_problem_and_no_crash():
    pytest.importorskip("cupy")
    if why_no_gpu() is None:
        pytest.skip("this machine has a GPU")
    assert "the GPU's kernels cannot run (GpuError: cuda" in fitting.gpu_problem()


def test_a_run_on_the_processor_imports_nothing_of_the_gpu():
    saved(loan_spec(models={"logit": {"tune": {"C": [1, 2]}}}, replicates=1))
    code = (
        "import creditsim, sys; creditsim.run('spec.yaml', workers=0); "
        "print([name for name in sys.modules if name.startswith(('cupy', 'creditsim_tasks.gpu'))])"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert ended.stdout.strip() == "[]"


@pytest.mark.parametrize("capability", [75, 90, 120])
def test_nvrtc_compiles_the_source_with_the_layouts_that_numpy_packs(capability):
    nvrtc = pytest.importorskip("cupy.cuda").nvrtc
    text = source.kernel_source()
    uploaded = {*re.findall(r"^KERNEL\(\w+, (\w+)", text, re.MULTILINE)}
    uploaded |= {"Facts", "Input", "Node", "Sums", "Branch", "Newton", "Layer", "Decay"}
    for struct in sorted(uploaded):
        dtype = source.dtype_of(struct)
        text += f"static_assert(sizeof({struct}) == {dtype.itemsize});\n"
        for name, (_, offset) in dtype.fields.items():
            text += f"static_assert(__INTADDR__(&(({struct}*)0)->{name}) == {offset});\n"
    program = nvrtc.createProgram(text, "kernels.cu", [], [])
    try:
        # CuPy adds the last two.
        nvrtc.compileProgram(
            program, [*source.NVRTC_OPTIONS, "-ftz=true", f"-arch=sm_{capability}"]
        )
    finally:
        assert not nvrtc.getProgramLog(program).strip("\0 \n")
    assert nvrtc.getCUBIN(program)
    # An approximate instruction would make a GPU's bits differ from the known ones.
    assert not re.findall(rb"\w+\.(?:approx|full)\S*", nvrtc.getPTX(program))


def test_emulated_units_have_keys_of_their_own(monkeypatch):
    from creditsim.running.planning import Plan
    from creditsim.spec import SpecSource

    def keys(device):
        return set(Plan.of(SpecSource(loan_spec(device=device))).units["unit"].to_pylist())

    on_cpu, on_gpu = keys("cpu"), keys("cuda")
    monkeypatch.setenv("CREDITSIM_EMULATE_GPU", "1")
    assert len(on_cpu | on_gpu | keys("cuda")) == 3 * len(on_cpu)
    assert keys("cpu") == on_cpu
    monkeypatch.setenv("CREDITSIM_EMULATE_GPU", "yes")
    with pytest.raises(creditsim.InputError, match="should be a number of GPUs"):
        run_here(loan_spec(device="cuda"))
