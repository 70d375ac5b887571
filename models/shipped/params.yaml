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

nights:
  seconds: 1500
  kinds: {
    scorable: 240, plain: 110, bouts: 130, no_gasps: 40, clip: 150,
    any: 130, any_clip: 200, only_snores: 50, partner: 90, skipping: 70,
  }
  seed: 1

bedrooms:
  seconds: 3600
  development: 6  # nights of each condition
  test: 10
  clips: 100
  seed: 2

# The quality model. A judgement holds where all conditions of any of its alternatives do. A
# condition with `cues` is a logistic regression on them, which holds from the probability `cutoff`.
# Any other is measured outright, and its weights are given.
quality:
  machine: [[{repeats: 1, offset: -0.75}]]
  looping: [[{machine: 1}], [{loops: 1, offset: -0.12}]]
  noisy: [[{other_3min: 1, offset: -0.2}]]
  clipped: [[{clipped_share: 1, offset: -0.1}]]
  muted: [[{dropped_share: 1, offset: -0.1}]]
  sleeper: [[{cues: [sleeper_2min], cutoff: 0.1}]]
  sure_of_sleeper: [[{cues: [sleeper_odds_5min], cutoff: 0.75}]]
  speech: [[{cues: [speech_3min], cutoff: 0.97}, {cues: [cycle_mismatch_3min], cutoff: 0.2}]]
  gain_control: [[{cues: [gain_control_10min], cutoff: 0.85}]]
  noise_reduction: [[{cues: [noise_reduction_10min], cutoff: 0.98}]]
  drowned: [[{cues: [margin_db_least, speech_3min], cutoff: 0.8}]]
  second_sleeper:
    - - {cues: [second_sleeper_odds_30min, as_loud_odds_30min], cutoff: 0.42}
      - {cues: [cycle_mismatch_30min], cutoff: 0.065}
  outsounded: [[{cues: [as_loud, as_loud_odds_30min, log_falls], cutoff: 0.5}]]
  skipped:
    - - &unlooped {looping: -1, offset: 0.5}  # a loop repeats its gaps exactly, with nothing cut
      - {cues: [log_cuts, pile_up], cutoff: 0.7}
      - {cues: [log_cuts], cutoff: 0.16}
      - {cues: [pile_up], cutoff: 0.35}
    - - *unlooped
      - {cues: [pile_up_apart], cutoff: 0.99}
    - - {cues: [log_cuts], cutoff: 0.95}
  only_snores:
    - - &many {silences_per_hour: 1, offset: -6}  # fewer cannot move a grade far
      - &uneven {silences_spread: 1, offset: -0.39}  # gaps in snoring are never all alike
      - cutoff: 0.75
        cues: [
          only_snores_odds_120min, silences_log_length, silences_spread,
          silences_recovery_db, silences_gasps, silences_clicks, silences_reduced,
          silences_breathing, silences_in_cycles, skipped_breaths,
        ]
    # Their timing alone, since the network's cues depend on the voice.
    - - *many
      - *uneven
      - {cues: [silences_spread, silences_recovery_db, silences_breathing], cutoff: 0.73}

svm:
  seed: 0
  rehearsal_rows: 8000  # windows that the model keeps, for personal models to learn from as well

spo2: {seed: 0}
typing: {people: 30, seed: 0}
decision: {seed: 0}
development: {seed: 3}
test: {seed: 4}
ship: {into: ../../screening/models/shipped}
