# Each stage depends on all the code that it uses; tests/training/test_dvc.py holds that.
# A file under `params` is followed key by key, so `dvc exp show` lists it and -S can set it.
# What is large and quickly rebuilt stays out of DVC's cache. Metrics and plots stay in it, so that
# versions can be compared although git ignores the files.
stages:
  simulate:
    cmd: python -m screening.training.stages simulate
    deps: [
      screening/errors.py, screening/messages.py, screening/values.py, screening/clinical.py,
      screening/dsp, screening/io, screening/simulate, screening/training/stages.py,
    ]
    params: [simulate]
    outs:
      - data/simulated: {cache: false}

  data:
    cmd: python -m screening.training.stages data
    deps: [
      "${nights}",
      screening/errors.py, screening/messages.py, screening/values.py, screening/clinical.py,
      screening/dsp, screening/io, screening/version.py, screening/metrics.py, screening/_compat,
      screening/models, screening/sensors, screening/scoring, screening/cohort/cache.py,
      screening/cohort/parallel.py, screening/training/stages.py, screening/training/recipe.py,
      screening/training/labels.py, screening/training/corpus.py, screening/training/trained.py,
      screening/training/metrics.py, screening/training/paper.py, screening/training/apnea_type.py,
    ]
    params: [nights]
    outs:
      - data/nights.json: {cache: false}

  labels:
    cmd: python -m screening.training.stages labels
    deps: [
      data/nights.json,
      screening/errors.py, screening/messages.py, screening/values.py, screening/clinical.py,
      screening/dsp, screening/io, screening/version.py, screening/metrics.py, screening/_compat,
      screening/models, screening/sensors, screening/scoring, screening/cohort/cache.py,
      screening/cohort/parallel.py, screening/training/stages.py, screening/training/recipe.py,
      screening/training/labels.py, screening/training/corpus.py, screening/training/trained.py,
      screening/training/metrics.py, screening/training/paper.py, screening/training/apnea_type.py,
    ]
    params: [inputs, labels]
    outs:
      - data/labels.json: {cache: false}

  features:
    cmd: python -m screening.training.stages features
    deps: [
      data/nights.json, data/labels.json,
      screening/errors.py, screening/messages.py, screening/values.py, screening/clinical.py,
      screening/dsp, screening/io, screening/version.py, screening/metrics.py, screening/_compat,
      screening/models, screening/sensors, screening/scoring, screening/cohort/cache.py,
      screening/cohort/parallel.py, screening/training/stages.py, screening/training/recipe.py,
      screening/training/labels.py, screening/training/corpus.py, screening/training/trained.py,
      screening/training/metrics.py, screening/training/paper.py, screening/training/apnea_type.py,
    ]
    params: [inputs, sound, paper, features]
    outs:
      - data/features: {cache: false}

  tables:
    cmd: python -m screening.training.stages tables
    deps: [
      data/features,
      screening/errors.py, screening/messages.py, screening/values.py, screening/clinical.py,
      screening/dsp, screening/io, screening/version.py, screening/metrics.py, screening/_compat,
      screening/models, screening/sensors, screening/scoring, screening/cohort/cache.py,
      screening/cohort/parallel.py, screening/training,
    ]
    params:
      - features/sound.yaml:
      - features/spo2.yaml:
    outs:
      - features/dvc: {cache: false}

  # A model is skipped where the nights lack what it needs.
  train:
    foreach:
      default: {grid: models/sound.yaml, features: features/sound.yaml}
      odi: {grid: models/sound.yaml, features: features/sound.yaml}
      paper: {grid: models/paper.yaml, features: models/paper.yaml}  # it reads the waveform
      spo2: {grid: models/spo2.yaml, features: features/spo2.yaml}
    do:
      cmd: python -m screening.training.stages train ${key}
      deps: [
        data/features, data/labels.json,
        screening/errors.py, screening/messages.py, screening/values.py, screening/clinical.py,
        screening/dsp, screening/io, screening/version.py, screening/metrics.py, screening/_compat,
        screening/models, screening/sensors, screening/scoring, screening/cohort/cache.py,
        screening/cohort/parallel.py, screening/training,
      ]
      params:
        - train
        - sound
        - ${item.grid}:
        - ${item.features}:
      outs: ["models/dvc/${key}"]

  typing:
    cmd: python -m screening.training.stages train typing
    deps: [
      data/features, data/labels.json,
      screening/errors.py, screening/messages.py, screening/values.py, screening/clinical.py,
      screening/dsp, screening/io, screening/version.py, screening/metrics.py, screening/_compat,
      screening/models, screening/sensors, screening/scoring, screening/cohort/cache.py,
      screening/cohort/parallel.py, screening/training,
    ]
    params:
      - train
      - models/typing.yaml:
      - features/typing.yaml:
    outs: [models/dvc/typing]

  decision:
    cmd: python -m screening.training.stages train decision
    deps: [
      data/features, data/labels.json,
      screening/errors.py, screening/messages.py, screening/values.py, screening/clinical.py,
      screening/dsp, screening/io, screening/version.py, screening/metrics.py, screening/_compat,
      screening/models, screening/sensors, screening/scoring, screening/cohort/cache.py,
      screening/cohort/parallel.py, screening/training,
    ]
    params: [train]
    outs: [models/dvc/decision]

  evaluate:
    cmd: python -m screening.training.stages evaluate
    deps: [
      data/features, models/dvc/default, models/dvc/odi, models/dvc/paper, models/dvc/spo2,
      models/dvc/typing, models/dvc/decision,
      screening/errors.py, screening/messages.py, screening/values.py, screening/clinical.py,
      screening/dsp, screening/io, screening/version.py, screening/metrics.py, screening/_compat,
      screening/models, screening/sensors, screening/scoring, screening/cohort/cache.py,
      screening/cohort/parallel.py, screening/training,
    ]
    params: [train.seed]
    outs: [models/dvc/results]
    metrics: [models/dvc/metrics.json]

plots:
  - ROC:
      template: simple
      x: false_positive_rate
      y:
        models/dvc/results/default/roc.csv: recall
        models/dvc/results/odi/roc.csv: recall
        models/dvc/results/paper/roc.csv: recall
        models/dvc/results/spo2/roc.csv: recall
  - Precision-recall:
      template: simple
      x: recall
      y:
        models/dvc/results/default/precision_recall.csv: precision
        models/dvc/results/odi/precision_recall.csv: precision
        models/dvc/results/paper/precision_recall.csv: precision
        models/dvc/results/spo2/precision_recall.csv: precision
  - models/dvc/results/default/confusion.csv: {template: confusion, x: called, y: label}
  - models/dvc/results/paper/confusion.csv: {template: confusion, x: called, y: label}
  - models/dvc/results/default/grid.csv: {template: bar_horizontal, x: score, y: candidate}
  - models/dvc/results/paper/grid.csv: {template: bar_horizontal, x: score, y: candidate}
