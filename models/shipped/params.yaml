# Settings of the pipeline that makes the shipped models; README.md explains it.

jobs: -1  # all cores; it changes no result

parts:
  # People, backgrounds and speakers that are held out. All others are for training.
  development: [dobroide, scarfield, sirplus, harleto, owlstorm, city, en+m2, en+f4]
  test: [erdie, kyster, sankalp, adam_n, pashee, wind, ru_RU_f_IvrvoiceRU]
  prompts: /usr/share/asterisk/sounds
  speakers: [en_US_f_Allison, fr_CA_f_June, it_IT_m_Carlo, ru_RU_f_IvrvoiceRU]
  synthetic_speakers: [en+m1, en+m2, en+m3, en+m7, en+croak, en+f2, en+f4, en+f5]

scenes:
  training: 12000
  development: 300
  seed: 0

network:
  steps: 16000
  batch: 16
  rate: 0.005
  weight_decay: 0.08
  checkpoint_steps: 1000
  threads: 1
  seed: 0
