from support import SMALL


def test_a_failed_allocation_names_the_settings_to_lower(cli, monkeypatch):
    def fail(*_):
        raise RuntimeError("DefaultCPUAllocator: can't allocate memory")

    monkeypatch.setattr("torchpol.montecarlo.pool.run_batch", fail)
    error = cli(*SMALL, "trackers=[sw_ls]", "batch=4", "chunk=2048", status=2).err
    assert "Memory ran out at batch=4 chunk=2048" in error
