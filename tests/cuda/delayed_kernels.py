"""A window, a gradient, a hybrid and a FIR tracker whose updates come back late."""

from torchpol.trackers.catalog import tracker_class

OPTIONS = {"sw_ls": {}, "ddlms": {}, "ls_ddlms": {}, "fir_ddlms": {"taps": 5}}
DELAYED = {
    f"delayed {name}": tracker_class(name)(block=16, delay=32, **options)
    for name, options in OPTIONS.items()
}
