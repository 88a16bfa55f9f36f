import pytest

from torchpol.compiler import cpu
from torchpol.compiler.kernel import Kernel


def doubling(factor=2.0):
    kernel = Kernel("doubling", 8)
    with kernel.building():
        strip = kernel.strip("x", 1)
        strip.store(0, strip.load(0)[0] * factor)
    return kernel


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """Counts them, with a cache of its own. Each `Host` stands for a new process."""
    monkeypatch.setenv("TORCHPOL_CACHE_DIR", str(tmp_path))
    done, machine_code = [], cpu.Host._machine_code
    monkeypatch.setattr(cpu.Host, "_machine_code", lambda *a: done.append(1) or machine_code(*a))
    return done


def test_the_cache_follows_the_program(compilations):
    counts = []
    for factor in (2.0, 2.0, 3.0):
        assert cpu.Host().kernel(doubling(factor), 8)
        counts.append(len(compilations))
    assert counts == [1, 1, 2]


@pytest.mark.parametrize("harm", [lambda b: b"", lambda b: b[:100], lambda b: b[:-1] + b"?"])
def test_a_damaged_file_is_compiled_again_and_mended(compilations, tmp_path, harm):
    cpu.Host().kernel(doubling(), 8)
    (stored,) = tmp_path.glob("torchpol/*")
    stored.write_bytes(harm(stored.read_bytes()))
    for _ in range(2):
        assert cpu.Host().kernel(doubling(), 8)
    assert len(compilations) == 2


def test_without_a_writable_folder_it_still_compiles(compilations, tmp_path):
    (tmp_path / "torchpol").write_text("a file")
    assert cpu.Host().kernel(doubling(), 8)
    assert len(compilations) == 1
