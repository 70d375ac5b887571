# The search of Tsumoto et al., on the unscaled waveform. Theirs chose C = 10 and gamma = 1e-4.
C: [0.1, 1, 10, 100]
gamma: [1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2]
folds: 5
metric: accuracy
scaled: false
