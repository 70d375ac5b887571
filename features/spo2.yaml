# Feature groups of the SpO2 model, as defined in screening/features/spo2.py.
groups: [shape, context, rhythm, evenness, level, night]
