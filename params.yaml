# Settings of `dvc repro`; docs/training.md explains each. The search grids in models/*.yaml and
# the feature sets in features/*.yaml are parameters too.

# A folder of PERSON/NIGHT/files, a manifest CSV, or a public cohort as downloaded.
nights: data/simulated

simulate:
  people: 8
  nights: 1
  hours: 1.0
  events_per_hour: [3, 50]  # from the mildest person to the most severe
  snr_db: [8, 20]
  seed: 0

# What files may not say themselves, such as rate_hz: 10, date_order: dmy or time_zone: Asia/Tokyo.
inputs: {}

labels:
  source: auto  # to train on: auto, experts, user or desaturations
  test_source: auto  # to test on; auto is the experts' wherever a night has them
  drop: 3  # this and the next two bear only on the training labels
  recovery: rise  # or return
  lag_s: 20

sound:
  rate_hz: 5000
  low_hz: 50
  high_hz: 3500  # capped by the resampler's edge; a rate of 8000 keeps all of it

paper:
  window_s: 60
  offset_s: 0
  at_most: 200  # windows, of 0.6 MB each; the paper had 388

features:
  align: true
  seed: 0

train:
  test_share: 0.25
  seed: 0

# These change no result, so they rerun nothing.
mlflow: true  # record each training
workers:
  jobs: null  # all cores
  scheduler: null  # the address of a Dask scheduler
