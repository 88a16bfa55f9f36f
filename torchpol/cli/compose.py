"""From a Hydra command line to the config of every point of its sweep.

Hydra composes the config and parses the overrides. The sweep is expanded here, before any work,
so that all of it is checked at once and runs under one progress bar into one folder.
"""

import copy
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchpol.cli.locations import CONF, group_options
from torchpol.cli.overrides import MAX_POINTS, parse, values_of
from torchpol.cli.schema import Config
from torchpol.cli.settings import experiments_refine
from torchpol.core.errors import InputError, check_choice, require_extra, suggestion

LAUNCHERS = ("basic", "submitit_local", "submitit_slurm")
GROUPS = ("experiment", "scale")
# Two ways to say one thing. The second wins if it is set.
ALTERNATIVES = (
    ("channel.drift", "channel.linewidth_hz"),
    ("channel.segment_pdl_db", "channel.mean_pdl_db"),
    ("snr_db", "osnr_db"),
)
RUN_KEYS = ("out", "dry_run", "device", "engine", "threads", "batch", "chunk", "workers")
SINGLE_KEYS = ("name", "parts", "refine", "target_ber", "tolerance_ser")

ConfigStore.instance().store(name="schema", node=Config)


def _leaves(schema: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for each in fields(schema):
        if is_dataclass(each.type):
            yield from _leaves(each.type, f"{prefix}{each.name}.")
        else:
            yield prefix + each.name, each.type


KEYS = dict(_leaves(Config))


@dataclass
class Sweep:
    configs: list[Config] = field(default_factory=list)
    resolved: dict[str, Any] = field(default_factory=dict)  # by experiment, for config.yaml
    name: str = ""
    launcher: str = "basic"
    launcher_config: dict[str, Any] = field(default_factory=dict)

    def as_yaml(self) -> str:
        content = self.resolved if len(self.resolved) > 1 else next(iter(self.resolved.values()))
        return yaml.safe_dump(content, sort_keys=False)


def _in_a_line(error: BaseException) -> str:
    if unknown := re.search(r"Key '(.*)' not in", str(error)):
        return f"The config has no key {unknown[1]}. {suggestion(unknown[1], KEYS)}"
    lines = [line.strip() for line in str(error).strip().splitlines()] or [type(error).__name__]
    needs_more = lines[0].endswith(":") or isinstance(error, yaml.YAMLError)
    return " ".join(lines[:4]) if needs_more else lines[0]


def _parse(argument: str) -> Override:
    key, _, text = argument.partition("=")
    if (
        KEYS.get(key.lstrip("+")) == str | None
        and text not in ("", "null")
        and text[0] not in "'\""
    ):
        # A path is taken as typed: its spaces, commas and brackets are not Hydra's grammar.
        escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text)
        argument = f"{key}='{escaped}'"
    return parse(argument)


def _check_key(override: Override) -> None:
    key = override.key_or_group
    if override.is_delete():
        raise InputError(f"{override.input_line}: keys cannot be deleted. Set {key} instead.")
    is_section = any(known.startswith(f"{key}.") for known in KEYS)
    if key not in KEYS and key not in GROUPS and not is_section:
        public = [known for known in KEYS if not known.startswith("scale.")]
        advice = suggestion(key, [*public, *GROUPS])
        advice = advice if advice.startswith("Did") else "--cfg job lists all keys."
        raise InputError(f"There is no key {key}. {advice}")


def _set(config: DictConfig, key: str, value: Any) -> None:
    kind = KEYS.get(key)
    if kind in (int, int | None) and isinstance(value, float) and value.is_integer():
        value = int(value)
    if kind == str | None and isinstance(value, str):
        value = value.replace("${", r"\${")
    try:
        OmegaConf.update(config, key, value, merge=kind is None)
    except (OmegaConfBaseException, ValueError) as error:
        wanted = {int: "a whole number", float: "a number", bool: "true or false"}
        name = next((text for base, text in wanted.items() if kind in (base, base | None)), None)
        hint = " To sweep, write -m key=a,b without brackets." if isinstance(value, list) else ""
        problem = f"{key} must be {name}, got {value!r}.{hint}" if name else _in_a_line(error)
        raise InputError(problem if name else f"{key}={value}: {problem}") from error


def _swept_values(composed: DictConfig, given: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """The experiment's sweep, in which the command line replaces what it names."""
    swept = {}
    for key, text in (composed.hydra.sweeper.params or {}).items():
        override = _parse(f"{key}={text}")
        _check_key(override)
        swept[override.key_or_group] = values_of(override)
    for plain, friendly in ALTERNATIVES:
        if plain in given and given.get(friendly, [None]) != [None]:
            raise InputError(f"Give {plain} or {friendly}, not both.")
        if plain in given:
            swept[friendly] = [None]
        elif given.get(friendly, [None]) != [None]:
            swept.pop(plain, None)
    return swept | given


def _expand(sweep: Sweep, composed: DictConfig, given: dict[str, list[Any]]) -> None:
    values = _swept_values(composed, given)
    swept = {key: each for key, each in values.items() if len(each) != 1}
    if clash := next((key for key in (*RUN_KEYS, *SINGLE_KEYS) if key in swept), None):
        raise InputError(f"{clash} cannot be swept. Run once for each value.")
    count = len(sweep.configs) + math.prod(map(len, swept.values()))
    if not len(sweep.configs) < count <= MAX_POINTS:
        raise InputError(f"A sweep has 1 to {MAX_POINTS:,} points; this one has {count:,}.")
    base = OmegaConf.structured(Config)
    base.merge_with(OmegaConf.masked_copy(composed, [each.name for each in fields(Config)]))
    for key, each in values.items():
        _set(base, key, each[0])
    base.refine = experiments_refine(base, given)
    resolved: Any = OmegaConf.to_container(base, resolve=True)
    sweep.resolved[base.name] = resolved | ({"sweep": swept} if swept else {})
    for combination in itertools.product(*swept.values()):
        config = copy.deepcopy(base)
        for key, value in zip(swept, combination, strict=True):
            _set(config, key, value)
        typed = OmegaConf.to_object(config)
        assert isinstance(typed, Config)
        sweep.configs.append(typed)


def _compose(groups: dict[str, str], hydra_arguments: list[str], folders: list[Path]) -> DictConfig:
    for group, option in groups.items():
        check_choice(group, option, group_options(group, folders))
    choices = [
        f"{'+' * (group == 'experiment')}{group}={option}" for group, option in groups.items()
    ]
    search_path = ",".join(f"'file://{folder.resolve()}'" for folder in folders)
    overrides = [*choices, *hydra_arguments, f"hydra.searchpath=[{search_path}]"]
    composed = hydra.compose("config", overrides, return_hydra_config=True)
    for key in composed:
        if key != "hydra" and key not in {each.name for each in fields(Config)}:
            raise InputError(f"The config has no key {key!s}. {suggestion(key, KEYS)}")
    return composed


def _launcher_keys(composed: DictConfig) -> dict[str, Any]:
    composed.hydra.job.name = "torchpol"
    launcher = composed.hydra.launcher
    keys = {key: launcher[key] for key in launcher if key not in ("_target_", "submitit_folder")}
    return {
        key: OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
        for key, value in keys.items()
    }


def compose_sweep(arguments: Sequence[str], multirun: bool, folders: list[Path]) -> Sweep:
    """`folders` are the user's own config folders."""
    hydra_arguments = [each for each in arguments if re.match(r"[+~]*hydra[./]", each)]
    if any(re.match(r"\+*hydra\.(run|sweep)\.dir", each) for each in hydra_arguments):
        raise InputError("A run or a whole sweep gives one folder. Name it with out=FOLDER.")
    for argument in hydra_arguments:
        if re.match(r"\+*hydra\.sweeper(\.params)?=", argument):
            raise InputError(f"{argument}: on the command line, sweep with -m key=a,b.")
        if parse(argument).is_sweep_override():
            raise InputError(f"{argument}: Hydra's own keys cannot be swept. Quote any comma.")
    if any("submitit" in each for each in hydra_arguments):
        require_extra("hydra_plugins.hydra_submitit_launcher", "slurm")
    overrides = [_parse(each) for each in arguments if each not in hydra_arguments]
    for override in overrides:
        _check_key(override)
    given = {override.key_or_group: values_of(override) for override in overrides}
    if not all(isinstance(each, list) for each in given.get("parts", [])):
        raise InputError("parts is a list of experiments, as in 'parts=[snr_sweep,burst]'.")
    first_swept = next((each for each in overrides if each.is_sweep_override()), None)
    group_values = {group: list(map(str, given.pop(group))) for group in GROUPS if group in given}
    sweep = Sweep()
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            for options in itertools.product(*group_values.values()):
                groups = dict(zip(group_values, options, strict=True))
                top = _compose(groups, hydra_arguments, folders)
                parts = [
                    _compose(groups | {"experiment": part}, hydra_arguments, folders)
                    for part in given.get("parts", [top.parts])[0]
                ]
                modes = [str(each.hydra.mode) for each in (top, *parts)]
                if first_swept and not multirun and "RunMode.MULTIRUN" not in modes:
                    raise InputError(f"{first_swept.input_line} is a sweep: add -m.")
                for composed in parts or [top]:
                    _expand(sweep, composed, given)
        sweep.name = top.name if parts else sweep.configs[0].name
        sweep.launcher = top.hydra.runtime.choices["hydra/launcher"]
        check_choice("hydra/launcher", sweep.launcher, LAUNCHERS)
        sweep.launcher_config = _launcher_keys(top)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise InputError(_in_a_line(error)) from error
    return sweep
