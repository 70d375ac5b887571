# Public data to the shipped models; README.md explains it. A stage depends on the code that bears
# on its result, and not on helpers such as error messages, since the stages take hours.
# Outputs persist, so that a stage which was stopped can go on.
stages:
  parts:
    cmd: python -m screening.training.shipped parts
    meta: {runs: parts}
    deps: [
      public/bedroom, public/sounds, public/timelines,
      ../../screening/training/shipped/parts.py,
    ]
    params: [parts]
    outs: [work/parts: {cache: false, persist: true}]
    metrics: [work/parts.json: {cache: false}]

  scenes:
    cmd: python -m screening.training.shipped scenes
    meta: {runs: scenes}
    deps: [
      work/parts,
      ../../screening/training/shipped/scenes.py, ../../screening/simulate/sleeper.py,
      ../../screening/simulate/bedroom.py, ../../screening/sensors/sound/frames.py,
      ../../screening/sensors/sound/settings.py, ../../screening/sensors/sound/network.py,
    ]
    params: [scenes]
    outs: [work/scenes: {cache: false, persist: true}]
    metrics: [work/scenes.json: {cache: false}]

  network:
    cmd: python -m screening.training.shipped network
    meta: {runs: network}
    deps: [
      work/scenes,
      ../../screening/training/shipped/network.py, ../../screening/sensors/sound/network.py,
    ]
    params: [network]
    outs: [work/network: {cache: false, persist: true}]
    metrics: [work/network.json: {cache: false}]

  nights:
    cmd: python -m screening.training.shipped nights
    meta: {runs: nights}
    deps: [
      work/parts,
      ../../screening/training/shipped/scenes.py, ../../screening/training/shipped/nights.py,
      ../../screening/simulate/sleeper.py, ../../screening/simulate/bedroom.py,
      ../../screening/sensors/sound/frames.py, ../../screening/sensors/sound/settings.py,
    ]
    params: [nights]
    outs: [work/nights: {cache: false, persist: true}]
    metrics: [work/nights.json: {cache: false}]

  bedrooms:
    cmd: python -m screening.training.shipped bedrooms
    meta: {runs: "validation:run_bedrooms"}
    deps: [
      work/parts,
      ../../screening/training/shipped/scenes.py, ../../screening/training/shipped/nights.py,
      ../../screening/training/shipped/validation.py, ../../screening/simulate/sleeper.py,
      ../../screening/simulate/bedroom.py, ../../screening/sensors/sound/frames.py,
      ../../screening/sensors/sound/settings.py,
    ]
    params: [bedrooms]
    outs: [work/bedrooms: {cache: false, persist: true}]
    metrics: [work/bedrooms.json: {cache: false}]

  tracks:
    cmd: python -m screening.training.shipped tracks
    meta: {runs: "sound:run_tracks"}
    deps: [
      work/nights, work/network,
      ../../screening/sensors/sound/tracks.py, ../../screening/sensors/sound/network.py,
    ]
    outs: [work/tracks: {cache: false, persist: true}]
    metrics: [work/tracks.json: {cache: false}]

  quality:
    cmd: python -m screening.training.shipped quality
    meta: {runs: "sound:run_quality"}
    deps: [
      work/nights, work/tracks,
      ../../screening/training/shipped/sound.py, ../../screening/sensors/sound/candidates.py,
      ../../screening/sensors/sound/quality.py, ../../screening/sensors/sound/features.py,
    ]
    params: [quality]
    outs: [work/quality: {cache: false, persist: true}]
    metrics: [work/quality.json: {cache: false}]

  svm:
    cmd: python -m screening.training.shipped svm
    meta: {runs: "sound:run_svm"}
    deps: [
      work/tracks, work/quality, ../sound.yaml, ../../features/sound.yaml,
      ../../screening/training/shipped/sound.py, ../../screening/training/sound.py,
      ../../screening/models/search.py, ../../screening/sensors/sound/features.py,
      ../../screening/sensors/sound/quality.py,
    ]
    params: [svm]
    outs: [work/svm: {cache: false, persist: true}]
    metrics: [work/svm.json: {cache: false}]

  calibration:
    cmd: python -m screening.training.shipped calibration
    meta: {runs: "sound:run_calibration"}
    deps: [
      work/svm,
      ../../screening/training/shipped/sound.py, ../../screening/training/sound.py,
      ../../screening/sensors/sound/candidates.py,
    ]
    outs: [work/calibration: {cache: false, persist: true}]
    metrics: [work/calibration.json: {cache: false}]

  spo2:
    cmd: python -m screening.training.shipped spo2
    meta: {runs: "models:run_spo2"}
    deps: [
      public/hugcdn, ../spo2.yaml, ../../features/spo2.yaml,
      ../../screening/training/shipped/models.py, ../../screening/training/spo2.py,
      ../../screening/models/search.py, ../../screening/sensors/oximetry/features.py,
      ../../screening/sensors/oximetry/clean.py,
    ]
    params: [spo2]
    outs: [work/spo2: {cache: false, persist: true}]
    metrics: [work/spo2.json: {cache: false}]

  decision:
    cmd: python -m screening.training.shipped decision
    meta: {runs: "models:run_decision"}
    deps: [
      work/spo2, ../decision.yaml,
      ../../screening/training/shipped/models.py, ../../screening/training/decision.py,
      ../../screening/sensors/oximetry/detect.py,
    ]
    params: [decision]
    outs: [work/decision: {cache: false, persist: true}]
    metrics: [work/decision.json: {cache: false}]

  typing:
    cmd: python -m screening.training.shipped typing
    meta: {runs: "models:run_typing"}
    deps: [
      public/apnea-ecg, public/belt-holds, ../typing.yaml, ../../features/typing.yaml,
      ../../screening/training/shipped/models.py, ../../screening/training/apnea_type.py,
      ../../screening/scoring/apnea_type/features.py, ../../screening/simulate/night.py,
    ]
    params: [typing]
    outs: [work/typing: {cache: false, persist: true}]
    metrics: [work/typing.json: {cache: false}]

  development:
    cmd: python -m screening.training.shipped development
    meta: {runs: "validation:run_validation"}
    deps: [
      work/bedrooms, work/calibration, work/decision,
      ../../screening/training/shipped/validation.py, ../../screening/sensors/sound/detect.py,
    ]
    params: [development]
    outs: [work/development: {cache: false, persist: true}]
    metrics: [work/development.json: {cache: false}]

  test:
    cmd: python -m screening.training.shipped test
    meta: {runs: "validation:run_validation"}
    deps: [
      work/bedrooms, work/calibration, work/decision,
      ../../screening/training/shipped/validation.py, ../../screening/sensors/sound/detect.py,
    ]
    params: [test]
    outs: [work/test: {cache: false, persist: true}]
    metrics: [work/test.json: {cache: false}]

  # The package's own files are not named as outputs: DVC would delete them before it ran.
  ship:
    cmd: python -m screening.training.shipped ship
    meta: {runs: "models:run_ship"}
    deps: [
      work/calibration, work/spo2, work/typing, work/decision, work/development.json,
      work/test.json,
      ../../screening/training/shipped/models.py,
    ]
    params: [ship]
    metrics: [metrics.json: {cache: false, persist: true}]
