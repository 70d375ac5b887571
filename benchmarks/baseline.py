"""The script a researcher would write for a night's sound features: python baseline.py FILE."""

import sys

import librosa
import numpy as np
from scipy import signal

RATE_HZ = 5000

sound, _ = librosa.load(sys.argv[1], sr=RATE_HZ)
sound = signal.sosfiltfilt(signal.butter(4, 50, "highpass", fs=RATE_HZ, output="sos"), sound)
rows = []
for start in range(0, len(sound) - 60 * RATE_HZ + 1, 60 * RATE_HZ):
    minute = sound[start : start + 60 * RATE_HZ]
    features = [
        librosa.feature.mfcc(y=minute, sr=RATE_HZ, n_mfcc=13),
        librosa.feature.spectral_centroid(y=minute, sr=RATE_HZ),
        librosa.feature.spectral_flatness(y=minute),
        librosa.feature.rms(y=minute),
    ]
    rows.append(np.concatenate([feature.mean(axis=1) for feature in features]))
print(np.shape(rows))
