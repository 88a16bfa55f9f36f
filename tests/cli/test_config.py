import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from torchpol.cli.compose import KEYS, compose_sweep
from torchpol.cli.locations import group_options
from torchpol.cli.planning import make_plan
from torchpol.trackers.catalog import CATALOG


def points_of(*arguments, device="cpu"):
    return make_plan(compose_sweep(arguments, True, []).configs, device).points


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("snr=18", "Did you mean snr_db?"),
        ("+snr=3", "Did you mean snr_db?"),
        ("++channel.drfit=1e-5", "Did you mean channel.drift?"),
        ("drift=1e-5", "Did you mean channel.drift?"),
        ("channel={drif:1}", "no key drif"),
        ("~seed", "cannot be deleted"),
        ("+experiment=pdl_swep", "Did you mean pdl_sweep?"),
        ("pdl_sweep", "Did you mean +experiment=pdl_sweep?"),
        ("scale=huge", "Choose from"),
        ("trackers=[sw_lss]", "Did you mean sw_ls?"),
        ("trackers=[sw_ls,sw_ls]", "twice"),
        ("trackers=[{name:sw_ls,windw:3}]", "Did you mean window?"),
        ("trackers=[{name:mcma,label:'=1+1'}]", "begins with a letter"),
        ("trackers=[{_target_:nowhere.Tracker}]", "Cannot load the tracker"),
        ("trackers=[{_target_:pathlib.Path}]", "subclass of torchpol.Tracker"),
        ("trackers=[sw_kabsch] symbols=5000", "nothing to count after warmup=10000"),
        ("trackers=[sw_ls", "its brackets do not match"),
        ("name='a", "a quote is not closed"),
        ("snr_db=#", "# is unexpected there"),
        ("-m snr_db=1,", "a value is missing beside a comma"),
        ("-m snr_db=1,,2", "a value is missing beside a comma"),
        ("-m snr_db=range(1,5,0)", "a step other than 0"),
        ("-m snr_db=range(0.1,0.5,0.0)", "a step other than 0"),
        ("-m snr_db=range(1,nan)", "finite numbers"),
        ("-m snr_db=range(5,1)", "has no values"),
        ("-m snr_db=range(a,b)", "range() cannot take these values"),
        ("-m snr_db=logspace(1,2)", "no function logspace"),
        ("-m snr_db=interval(1,2)", "does not list its values"),
        ("-m +experiment=glob(*)", "does not list its values"),
        ("-m hydra.launcher.timeout_min=1,2", "cannot be swept"),
        ("hydra.job.name=(", "its brackets do not match"),
        ("hydra.sweeper.params={snr_db:3}", "sweep with -m"),
        ("snr_db=18 osnr_db=22", "snr_db or osnr_db, not both"),
        ("osnr_db=auto", "osnr_db must be"),
        ("snr_db=auto target_ber=1e-2", "not target_ber"),
        ("target_ber=0.5", "target_ber must be"),
        ("-m target_ber=1e-2,1e-3", "target_ber cannot be swept"),
        ("parts=1", "a list of experiments"),
        ("channel.drift=-1e-5", "from 0 to 1"),
        ("channel.drift=nan", "from 0 to 1"),
        ("channel.drift=fast", "must be a number"),
        ("channel.drift=[1e-6,1e-5]", "To sweep"),
        ("channel.drift=1e-6,1e-5", "add -m"),
        ("-m channel.drift=1e-6,2", "from 0 to 1"),
        ("-m seed=range(1000000000)", "more than 10,000"),
        ("-m engine=torch,fused", "cannot be swept"),
        ("channel.drift=1e-6 channel.linewidth_hz=1e3", "not both"),
        ("channel.segment_pdl_db=[0.1,0.2]", "2 values for 20 segments"),
        ("channel.segment_pdl_db=-1", "from 0 to 10"),
        ("channel.segment_pdl_db=much", "from 0 to 10"),
        ("channel.bursts=[{start:5,end:9}]", "A burst is like"),
        ("channel.modes=4", "known_ml handles 2 modes"),
        ("channel.measured.file=nothing.csv", "There is no file"),
        ("snr_db=loud", "snr_db must be a number"),
        ("snr_db=[]", "number of SNRs"),
        ("trajectories=0", "from 1 to 10,000,000"),
        ("trajectories=1e12", "from 1 to 10,000,000"),
        ("symbols=2.5", "whole number"),
        ("symbols=1e15", "from 1 to 1,000,000,000"),
        ("frame=16", "includes its pilots"),
        ("window=4", "cannot exceed the window"),
        ("step_size=0.01", "none of the trackers takes it"),
        ("precision=5", "give 0.05"),
        ("seed=-1", "seed must be"),
        ("device=gpu", "Use auto, cpu, cuda or cuda:N"),
        ("device=cuda:99", "device=cuda:99, but"),
        ("engine=fast", "engine=fast is unknown"),
        ("workers=2", "needs a launcher"),
        ("hydra.run.dir=x", "out=FOLDER"),
        ("name=../x", "must be letters"),
        ("status nowhere", "holds no torchpol run"),
        ("report", "required: FOLDER"),
    ],
)
def test_bad_input_is_refused_in_a_line_before_any_work(cli, arguments, message):
    error = cli(*arguments.split(), status=2).err
    assert message in error
    assert len(error.splitlines()) == 1
    assert not list(Path().iterdir())


def test_help_and_config_errors_do_not_load_torch():
    code = (
        "import sys; from torchpol.cli.main import main\n"
        "for line in ('--help', 'track none.npy', 'snr=1', 'channel.drift=7'): main(line.split())\n"
        "assert not {'torch', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    for name in (*CATALOG, *group_options("experiment", []), "track", "replay", "status", "bench"):
        assert f"  {name} " in shown.stdout


@pytest.mark.parametrize("name", group_options("experiment", []))
def test_every_experiment_makes_a_plan_at_every_scale(name):
    sizes = [
        max(
            (
                s.stopping.trajectories
                for p in points_of(f"+experiment={name}", f"scale={scale}")
                for s in p.series
            ),
            default=None,
        )
        for scale in ("smoke", "paper")
    ]
    usual = [4, 4096] if name.startswith(("modes", "hardware")) else [16, 100_000]
    assert sizes == ([None, None] if name == "pdl_evolution" else usual)


@pytest.mark.parametrize(("device", "trajectories"), [("cpu", 256), ("cuda", 4096)])
def test_the_main_job_is_the_papers(device, trajectories):
    points = points_of("+experiment=pdl_sweep", device=device)
    drifts = [point.settings["drift"] for point in points]
    assert (min(drifts), max(drifts)) == (1e-8, 1e-3)
    assert {point.settings["segment_pdl_db"] for point in points} == {0.25, 0.7, 1.1}
    assert {point.settings["symbols"] for point in points} == {100_000}
    assert {s.stopping.trajectories for point in points for s in point.series} == {trajectories}


def test_users_units_give_the_same_point():
    plain = points_of("channel.drift=1e-5", "channel.segment_pdl_db=0.683")
    assert points_of("channel.linewidth_hz=280e3", "channel.mean_pdl_db=3")[0].key == plain[0].key
    (point,) = points_of(
        "symbol_rate=1e10", "channel.rotation_mrad_s=5.1", "channel.laser_linewidth_hz=1e5"
    )
    assert (point.settings["rotation"], point.settings["phase_noise"]) == (5.1e-4, 1e-5)


def test_the_command_line_replaces_a_swept_value_in_either_unit():
    points = points_of(
        "+experiment=pdl_sweep", "channel.linewidth_hz=28e3,280e3", "channel.mean_pdl_db=3"
    )
    assert [point.settings["drift"] for point in points] == [1e-6, 1e-5]


def test_swept_snrs_share_their_channel():
    points = points_of("channel.drift=1e-6,1e-5", "snr_db=17,19")
    assert [len(point.series) for point in points] == [4, 4]


def test_users_own_experiments_are_found_and_checked(cli):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/good.yaml").write_text("# @package _global_\nsnr_db: 21\n")
    Path("mine/experiment/bad.yaml").write_text("# @package _global_\nsnr: 21\n")
    shown = cli("--config-dir", "mine", "+experiment=good", "--cfg", "job").out
    assert yaml.safe_load(shown)["snr_db"] == 21
    assert "snr_db?" in cli("--config-dir", "mine", "+experiment=bad", status=2).err


@pytest.mark.parametrize("path", ["a b/c,d", "it's[1]=${x}", "2026", "é\\"])
def test_a_path_is_taken_as_typed(path):
    assert compose_sweep([f"out={path}"], False, []).configs[0].out == path


def test_every_key_is_documented():
    docs = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text(encoding="utf-8")
    assert [key for key in KEYS if not key.startswith("scale.") and f"`{key}`" not in docs] == []
