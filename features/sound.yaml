# The feature groups of the sound SVM; README.md describes each.
# From librosa you can add: mfcc, centroid, bandwidth, rolloff, flatness, contrast, rms.
groups: [reduction, loudness, energy, timing, spectrum, context]
