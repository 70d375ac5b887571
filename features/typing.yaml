# The feature groups of the typing SVMs. `effort` is required.
groups: [effort, sound, spo2]
