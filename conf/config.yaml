# Every key, with its default. docs/configuration.md explains them.
defaults:
  - schema
  - scale: default
  - _self_

name: custom  # of the experiment and its figure
parts: []  # other experiments to run in its place, into one folder

channel:
  drift: 0.0  # polarization linewidth times symbol time
  linewidth_hz: null  # in place of drift
  segment_pdl_db: 0.0  # one value, or one per segment
  mean_pdl_db: null  # in place of segment_pdl_db
  segments: 20
  modes: 2
  walk: exact  # or staggered, which is faster
  laser_linewidth_hz: 0.0
  rotation_mrad_s: 0.0
  bursts: []  # each {start, stop}, in symbols, with drift, linewidth_hz or rotation_mrad_s
  measured:
    file: null  # a Stokes trace or a Jones sequence
    duration_s: null  # that it is played over; by default its own, if it has times
    variables: []  # or columns, if the file holds more than the trace
  mean_dgd_ps: null  # any of these four, even at 0, selects the waveform link
  dispersion_ps_nm: null
  carrier_offset_hz: null
  rolloff: null  # 0.1 on that link

symbol_rate: 28e9
modulation: 16qam
frame: 1016  # includes its pilots
pilots: 16
training: null  # known symbols at a record's start; null: 2048 on the waveform link, else none
snr_db: 18.0  # a number, a list, or auto: where known_ml has target_ser
osnr_db: null  # in 0.1 nm, in place of snr_db

trackers: [sw_ls, known_ml]
window: null  # these five go to every tracker that takes them
stride: null
step_size: null  # null: tuned at each point
block: null  # symbols that share one set of weights
delay: null  # symbols until an update is in force

trajectories: ${scale.trajectories}  # null: 256 on a CPU, 4096 on CUDA
symbols: ${scale.symbols}
warmup: ${scale.warmup}  # not counted, for blind trackers
precision: null  # stop a row once its interval is within this share of its SER
min_trajectories: 64
seed: 0
tuning:
  trajectories: ${scale.tuning_trajectories}
  symbols: ${scale.tuning_symbols}

target_ser: 1e-3  # for snr_db=auto and the SNR penalty
target_ber: null  # in its place for the penalty; figures and tables then show BER
tolerance_ser: 1e-2  # for drift tolerance and outage
refine: null  # drift or snr_db: add points where the SER crosses its target along it
refine_to: null  # the error that interpolation may leave; null: 0.05 of the drift, or 0.05 dB
timeline: false  # also count errors over time
measure_speed: false  # time each tracker, and draw SER against cost

out: null  # null: a new folder under outputs/
dry_run: false
device: auto
engine: auto
threads: null
batch: null  # trajectories at once; null follows memory and time
chunk: 1024  # symbols at once
workers: null  # jobs of a Hydra launcher
