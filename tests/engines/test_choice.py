"""Which engine runs a tracker, on a mock GPU: the CPU's kernels under another name."""

import pytest
import torch

from support import CPU, SMALL, counts_of, read_rows, receiver
from torchpol import Channel, InputError
from torchpol.compiler.cpu import CpuBackend
from torchpol.engines import choice
from torchpol.engines.base import Demand
from torchpol.engines.blocks import Record
from torchpol.engines.choice import Engines, choose_engine
from torchpol.engines.eager.engine import TorchEngine
from torchpol.engines.fused.engine import FusedEngine
from torchpol.engines.verification import Mismatch, compare_link
from torchpol.link.spec import Link
from torchpol.trackers.catalog import tracker_class

GPU = torch.device("cuda", 0)
DEMAND = Demand(Link().format(), 500)


class Faulty(CpuBackend):
    """A device whose kernels of one name stop short."""

    def __init__(self, victim):
        super().__init__()
        self.victim, self.target, self.victims = victim, f"faulty {victim}", set()

    def buffer(self, *arguments, **options):
        return super().buffer(*arguments, **options).zero_()

    def compiled(self, kernel):
        code = super().compiled(kernel)
        self.victims |= {code} if kernel.name == self.victim else set()
        return code

    def run(self, launches, rows):
        short = [x._replace(stop=x.stop - 7 * (x.bound.code in self.victims)) for x in launches]
        super().run(short, rows)


@pytest.fixture
def gpu(monkeypatch):
    """Gives a function that fits the mock card with the extra and a fault, or with neither."""

    def fit(victim=None, has_extra=True):
        monkeypatch.setattr(choice, "is_installed", lambda module: has_extra)
        monkeypatch.setattr(choice, "open_cuda_engine", lambda _: FusedEngine(Faulty(victim)))

    def find(name):
        return CPU if name == "cpu" else GPU

    monkeypatch.setattr(choice, "choose_device", find)
    monkeypatch.setattr("torchpol.engines.devices.choose_device", find)
    monkeypatch.setattr("torch.cuda.get_device_name", lambda device: "mock")
    monkeypatch.setattr(choice, "_said", set())
    choice._cuda_engine.cache_clear()
    yield fit
    choice._cuda_engine.cache_clear()


@pytest.mark.parametrize(
    ("card", "cause"),
    [({"has_extra": False}, "needs the cuda extra"), ({"victim": "drift"}, "signal is off")],
)
def test_without_kernels_on_the_gpu_auto_takes_the_cpus_and_fused_fails(gpu, caplog, card, cause):
    gpu(**card)
    assert choose_engine("auto", "auto").first.label == "fused cpu"
    assert "This runs on the CPU and not on cuda:0" in caplog.text
    assert cause in caplog.text
    assert choose_engine("auto", "cuda").first.label == "torch cuda"
    assert "far slower than device=cpu" in caplog.text
    with pytest.raises(InputError, match=f"engine=fused cannot run on cuda:0: .*{cause}"):
        choose_engine("fused", "cuda")


def test_a_sweep_on_a_gpu_without_the_extra_has_the_cpus_engine_and_size(gpu, cli):
    gpu(has_extra=False)
    cli("symbols=100", "out=run")
    rows = read_rows("run/results.csv")
    assert {(row["engine"], row["trajectories"]) for row in rows} == {("fused cpu", "256")}


def test_one_tracker_whose_kernel_fails_leaves_the_gpu_alone_or_fails(gpu, caplog):
    gpu("SwLs")
    engines, sound, faulty = (
        choose_engine("auto", "auto"),
        tracker_class("ls_ddlms"),
        tracker_class("sw_ls"),
    )
    assert engines.prepare(sound(), DEMAND).engine is engines.ranked[0]
    assert engines.prepare(faulty(), DEMAND).engine is engines.ranked[1]
    assert "SwLs runs on the CPU, as its kernel failed the check" in caplog.text
    with pytest.raises(InputError, match="SwLs cannot run fused: its kernel failed the check"):
        choose_engine("fused", "auto").prepare(faulty(), DEMAND)


def test_with_no_other_kernel_it_gives_way_to_torch_and_says_so_once(caplog, monkeypatch):
    fused = FusedEngine(Faulty("SwLs"))
    record, receivers = Record(Link(Channel(1e-5)), 500), [receiver("sw_ls", 15)]
    wanted = counts_of(record, receivers, 4)[0]
    monkeypatch.setattr(choice, "_said", set())
    monkeypatch.setattr(
        "support.choose_engine", lambda *_: Engines((fused, TorchEngine(CPU, 1, fused)))
    )
    for _ in range(2):
        assert (counts_of(record, receivers, 4)[0][..., :3] == wanted[..., :3]).all()
    assert caplog.text.count("SwLs runs on torch, as its kernel failed the check") == 1


def test_bench_fails_for_what_would_fall_back(gpu, cli):
    gpu("SwLs")
    lines = cli("bench", "--trackers", "sw_ls", status=1).out
    assert "link            ok" in lines
    assert "sw_ls           FAILED" in lines
    choice._cuda_engine.cache_clear()
    gpu(has_extra=False)
    assert "needs the cuda extra" in cli("bench", status=2).err


def test_a_wrong_link_is_noticed():
    with pytest.raises(Mismatch, match="received signal is off"):
        compare_link(FusedEngine(Faulty("drift")))


def test_a_batch_and_chunk_beyond_memory_are_cut_down_with_no_count_changed(
    cli, caplog, monkeypatch
):
    settings = [*SMALL, "symbols=9000", "trajectories=64", "trackers=[sw_ls]"]
    cli(*settings, "out=usual")
    monkeypatch.setattr("torchpol.montecarlo.pool._free_bytes", lambda device: 2**24)
    cli(*settings, "batch=100000", "chunk=1000000", "threads=1", "out=cut")
    assert "do not fit in memory, so batch=22 chunk=1024 stand in their place" in caplog.text
    assert read_rows("cut/results.csv") == read_rows("usual/results.csv")
