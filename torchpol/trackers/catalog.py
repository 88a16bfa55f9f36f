"""The built-in trackers by name. It imports none of them, so that listing them is quick."""

import importlib
import inspect
import pkgutil
from typing import TYPE_CHECKING, Any, NamedTuple

from torchpol.core.errors import InputError, check_choice, suggestion
from torchpol.trackers.unpipelined import PIPELINE_OPTIONS, why_not_pipelined

if TYPE_CHECKING:
    from torchpol.trackers.base import Tracker


class Entry(NamedTuple):
    target: str
    title: str
    look: tuple[str, str]  # its colour in figures, and a marker that no other has
    summary: str
    in_paper: bool = True


CATALOG = {
    "sw_ls": Entry("sw_ls.SwLs", "SW-LS", ("#D55E00", "o"),
        "sliding-window least squares, with pilots"),
    "ls_sw_kabsch": Entry("hybrid.LsSwKabsch", "LS-SW-Kabsch", ("#009E73", "s"),
        "pilots' estimate, then SW-Kabsch"),
    "ls_ddlms": Entry("hybrid.LsDdlms", "LS-DDLMS", ("#0072B2", "^"),
        "pilots' estimate, then DDLMS"),
    "ls_dd_czegledi": Entry("hybrid.LsDdCzegledi", "LS-DD-Czegledi", ("#CC79A7", "D"),
        "pilots' estimate, then DD-Czegledi"),
    "smoother": Entry("smoother.Smoother", "Smoother", ("#332288", "*"),
        "self-tuning two-sided Kalman filter, with pilots", False),
    "beam": Entry("beam.BeamTracker", "Beam", ("#AA3377", "$B$"),
        "the smoother with several hypotheses, with pilots", False),
    "blind_beam": Entry("blind_beam.BlindBeam", "Blind beam", ("#117788", "$b$"),
        "the smoother with several hypotheses, blind", False),
    "sw_kabsch": Entry("kabsch.SwKabsch", "SW-Kabsch", ("#B2182B", "p"),
        "sliding-window unitary fit, blind"),
    "dd_kabsch": Entry("kabsch.DdKabsch", "DD-Kabsch", ("#E69F00", "<"),
        "block-wise unitary fit, blind"),
    "dd_czegledi": Entry("dd_czegledi.DdCzegledi", "DD-Czegledi", ("#7B3294", ">"),
        "unitary gradient steps, blind"),
    "mcma": Entry("mcma.Mcma", "MCMA", ("#3A9AD0", "X"),
        "modified constant modulus, blind"),
    "ddlms": Entry("ddlms.Ddlms", "DDLMS", ("#1B5E20", "h"),
        "decision-directed LMS, blind"),
    "cma": Entry("modulus.Cma", "CMA", ("#8C510A", "P"),
        "constant modulus with phase loops, blind", False),
    "rde": Entry("modulus.Rde", "RDE", ("#999933", "d"),
        "radius-directed with phase loops, blind", False),
    "rls": Entry("rls.Rls", "RLS", ("#44AA99", "H"),
        "recursive least squares, with pilots", False),
    "fir_ddlms": Entry("fir.FirDdlms", "FIR DD-LMS", ("#117733", "$L$"),
        "butterfly filter for PMD, with pilots", False),
    "fir_cma": Entry("fir.FirCma", "FIR CMA", ("#A6761D", "$C$"),
        "constant-modulus butterfly filter, blind", False),
    "fir_rde": Entry("fir.FirRde", "FIR RDE", ("#66A61E", "4"),
        "radius-directed butterfly filter, blind", False),
    "pmd_hybrid": Entry("pmd_hybrid.PmdHybrid", "PMD hybrid", ("#E7298A", "8"),
        "frequency-domain equalizer, then any tracker", False),
    "pmd_smoother": Entry("pmd_smoother.PmdSmoother", "PMD smoother", ("#6A3D9A", "$S$"),
        "self-tuning two-sided filter for PMD, with pilots", False),
    "known_ml": Entry("known.KnownMl", "ML, known H", ("#000000", "x"),
        "maximum likelihood, given the channel"),
    "known_zf": Entry("known.KnownZf", "ZF, known H", ("#555555", "1"),
        "zero forcing, given the channel"),
    "known_diff": Entry("known.KnownDiff", "Differential, known H", ("#222222", "+"),
        "the same, with differential coding"),
    "known_mmse": Entry("known_mmse.KnownMmse", "MMSE, known link", ("#333333", "3"),
        "linear MMSE filter, given the waveform link", False),
    "data_aided": Entry("data_aided.DataAided", "Data-aided", ("#777777", "2"),
        "two-sided LS, given all other symbols", False),
}  # fmt: skip


def tracker_class(name: str) -> type["Tracker"]:
    check_choice("tracker", name, CATALOG)
    module, _, attribute = CATALOG[name].target.partition(".")
    return getattr(importlib.import_module(f"torchpol.trackers.{module}"), attribute)


def is_built_in(tracker: "Tracker") -> bool:
    """A user's subclass of a built-in tracker is not, nor is a hybrid around a user's tracker."""
    is_ours, inner = (
        type(tracker).__module__.startswith("torchpol."),
        getattr(tracker, "inner", None),
    )
    return is_ours and (inner is None or is_built_in(inner))


def split_inner(given: Any) -> tuple[str, dict[str, Any]]:
    """The name and the options in pmd_hybrid's `tracker`."""
    options = dict(given) if isinstance(given, dict) else {"name": given}
    name = options.pop("_target_", None) or options.pop("name", None)
    if not isinstance(name, str):
        raise InputError(
            f"pmd_hybrid's tracker is a name, or a mapping with name or _target_; got {given}."
        )
    return name, options


def algorithms_of(algorithm: str, options: dict[str, Any]) -> list[str]:
    """All whose code a tracker runs: its own, then any inside it."""
    has_inner = algorithm == "pmd_hybrid" and "tracker" in options
    return [algorithm, split_inner(options["tracker"])[0]] if has_inner else [algorithm]


def own_tracker_class(target: str) -> type["Tracker"]:
    """The class that a user names as `module.Class`."""
    from torchpol.trackers.base import Tracker

    try:
        kind = pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"Cannot load the tracker {target}: {error}. Name it as module.Class, with the module "
            "in the current folder or on PYTHONPATH."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, Tracker)) or inspect.isabstract(kind):
        raise InputError(f"{target} must be a subclass of torchpol.Tracker that defines update.")
    return kind


def find_tracker_class(name: str) -> type["Tracker"]:
    return own_tracker_class(name) if "." in name else tracker_class(name)


def option_names(kind: type["Tracker"]) -> list[str]:
    return list(inspect.signature(kind).parameters)


def make_tracker(kind: type["Tracker"], name: str, options: dict[str, Any]) -> "Tracker":
    parameters = inspect.signature(kind).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    for option in options:
        if option not in parameters and not takes_any:
            if option in PIPELINE_OPTIONS and (why := why_not_pipelined(name, bool(kind.sees))):
                raise InputError(f"{name} has no option {option}.{why}")
            known = [*parameters, *(["step_size"] if kind.step_range else [])]
            advice = suggestion(option, known) if known else "It has none."
            raise InputError(f"{name} has no option {option}. {advice}")
    try:
        inspect.signature(kind).bind(**options)
    except TypeError as error:
        raise InputError(f"{name} is {error}.") from error
    return kind(**options)
