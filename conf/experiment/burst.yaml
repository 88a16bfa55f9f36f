# @package _global_
# SER over time through a lightning strike and a burst of drift
name: burst
channel:
  drift: 1e-8
  bursts:
    - {start: 20000, stop: 30000, rotation_mrad_s: 5.1}
    - {start: 45000, stop: 55000, drift: 3.57e-5}
symbols: 70000
snr_db: 18
timeline: true
trackers:
  - sw_kabsch
  - dd_czegledi
  - mcma
  - {name: dd_czegledi, tune_without_bursts: true, label: dd_czegledi tuned when quiet}
  - {name: mcma, tune_without_bursts: true, label: mcma tuned when quiet}
  - known_diff
