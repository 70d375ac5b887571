# Public data to the shipped models; README.md explains it. A stage depends on the code that bears
# on its result, and not on helpers such as error messages, since the stages take hours.
# Outputs persist, so that a stage which was stopped can go on.
stages:
  parts:
    cmd: python -m screening.training.shipped parts
    meta: {runs: parts}
    deps: [public/bedroom, public/sounds, public/timelines, ../../screening/training/shipped/parts.py]
    params: [parts]
    outs: [work/parts: {cache: false, persist: true}]
    metrics: [work/parts.json: {cache: false}]

  scenes:
    cmd: python -m screening.training.shipped scenes
    meta: {runs: scenes}
    deps: [
      work/parts, ../../screening/training/shipped/scenes.py,
      ../../screening/simulate/bedroom/breaths.py, ../../screening/simulate/bedroom/recorder.py,
      ../../screening/simulate/bedroom/room.py, ../../screening/simulate/bedroom/scene.py,
      ../../screening/simulate/bedroom/sleeper.py, ../../screening/simulate/bedroom/voices.py,
      ../../screening/sensors/sound/frames.py, ../../screening/sensors/sound/settings.py,
      ../../screening/sensors/sound/classifier/spectra.py,
    ]
    params: [scenes]
    outs: [work/scenes: {cache: false, persist: true}]
    metrics: [work/scenes.json: {cache: false}]

  network:
    cmd: python -m screening.training.shipped network
    meta: {runs: network}
    deps: [
      work/scenes, ../../screening/training/shipped/network.py,
      ../../screening/sensors/sound/classifier/network.py,
    ]
    params: [network]
    outs: [work/network: {cache: false, persist: true}]
    metrics: [work/network.json: {cache: false}]

  nights:
    cmd: python -m screening.training.shipped nights
    meta: {runs: nights}
    deps: [
      work/parts, ../../screening/training/shipped/scenes.py,
      ../../screening/training/shipped/nights.py,
      ../../screening/simulate/bedroom/breaths.py, ../../screening/simulate/bedroom/recorder.py,
      ../../screening/simulate/bedroom/room.py, ../../screening/simulate/bedroom/scene.py,
      ../../screening/simulate/bedroom/sleeper.py, ../../screening/simulate/bedroom/voices.py,
    ]
    params: [nights]
    outs: [work/nights: {cache: false, persist: true}]
    metrics: [work/nights.json: {cache: false}]

  bedrooms:
    cmd: python -m screening.training.shipped bedrooms
    meta: {runs: bedrooms}
    deps: [
      work/parts, ../../screening/training/shipped/scenes.py,
      ../../screening/training/shipped/nights.py, ../../screening/training/shipped/bedrooms.py,
      ../../screening/simulate/bedroom/breaths.py, ../../screening/simulate/bedroom/recorder.py,
      ../../screening/simulate/bedroom/room.py, ../../screening/simulate/bedroom/scene.py,
      ../../screening/simulate/bedroom/sleeper.py, ../../screening/simulate/bedroom/voices.py,
    ]
    params: [bedrooms]
    outs: [work/bedrooms: {cache: false, persist: true}]
    metrics: [work/bedrooms.json: {cache: false}]
