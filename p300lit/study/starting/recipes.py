"""The text of the templates, after their data. docs/results-networks.md says how the settings were chosen."""

HEAD = """\
# Run it with `p300lit run {name}`; run it again to resume or extend it.
seed: 0

data:  # paths are relative to this file
{data}

"""

FIRST = """\
preprocess:  # for all models; a key that is left out takes each model's default, and `search: default` may search it
  window: {window}  # seconds from the flash
  sfreq: 80
  repair: true  # replaces a flat or loose electrode by what the others predict of it
  {reject}

protocol:  # {why}
{protocol}

models:  # `p300lit list` shows all kinds
  lda: {{kind: shrinkage-lda, preprocess: {{scale: robust}}}}  # robust scaling keeps blinks and pops from dominating
  xdawn-ts: {{kind: xdawn-ts, preprocess: {{band: [1, 24], scale: robust}}}}
{models}
  # auto: {{kind: auto}}  # our best general recipe
{sweep}"""
FIRST_SEARCHED = """\
  prior-lda: {{kind: prior-lda, search: default}}  # searches its own parameters, the band and whitening
  # eegnet: {{kind: eegnet, search: default}}  # trains up to {fits:,} networks, each for seconds to minutes"""
FIRST_FIXED = "  prior-lda: {kind: prior-lda}  # nothing is searched, since the data are too few for a validation set"
FIRST_SWEEP = """
sweep:  # for models with a `search`; `p300lit trials {name}` lists what was tried
  trials: {trials}  # the first is the model's defaults; raise this and run again to search further
  metric: auc  # on validation data
  share: subjects  # one search for all subjects, since one person's validation set is mostly noise
  keep: {keep}  # the result is the average of so many best trials
  confirm: {confirm}  # further validation sets on which the leaders are compared again{idle}
"""

# What the named templates share.
RECIPE = """\
preprocess:  # for all models, in place of their papers' settings; so it also serves a network that you add
  reference: null  # as recorded
  filter: butterworth
  band: [0.25, 20]
  order: 2
  window: {window}  # seconds from the flash
  baseline: null
  sfreq: {sfreq}
  repair: true  # replaces a flat or loose electrode by what the others predict of it
  scale: robust  # keeps blinks and pops from dominating
  {reject}

protocol:  # {why}
{protocol}

spelling: {{stopping: false}}  # measuring dynamic stopping would take three more fits for each split

models:  # `p300lit list` shows all kinds
  lda: {{kind: shrinkage-lda, params: {{balance: none}}, preprocess: {{whiten: true}}}}
"""
XDAWN = "  xdawn-ts: {kind: xdawn-ts, params: {balance: none}, preprocess: {band: [1, 24], order: 4, sfreq: 80}}\n"
BASELINES = """\
  prior-lda: {kind: prior-lda, params: {balance: none}, preprocess: {whiten: true}}
  # eegnet: {kind: eegnet}
  # cnn-lstm: {kind: cnn-lstm}
"""

SWEEP = """\
  cnn-lstm:
    kind: cnn-lstm
    preprocess: {{whiten: true}}
    params:  # the first trial
      filters: 8
      kernel: 9
      pooling: avg
      pool_size: 2
      lstm_units: 16
      dropout: 0.3
      batch_norm: false
      lr: 0.01
      cosine: true
      patience: null
{training}
    search:
      dropout: {{low: 0.1, high: 0.5}}
      lstm_units: [8, 16, 32]
      filters: [8, 12]
      pooling: [avg, max]
      pool_size: [2, 3, 4]
      shift: [0, 0.016]  # augmentation: epochs are moved by up to so many seconds
      average_weights: [0, 0.7]
{searched}

sweep:  # `p300lit trials {name}` lists what was tried, and `p300lit ui` compares the runs
  trials: {trials}  # raise this and run again to search further
  metric: auc  # on validation data
  share: subjects  # one search for all subjects, since one person's validation set is mostly noise
  keep: {keep}  # the result is the average of so many best trials
"""
FROM_SCRATCH = {
    "training": "      l2: 0.005\n      batch_size: 32\n      max_epochs: 20",
    "searched": "      l2: {low: 0.001, high: 0.015, log: true}",
}
PRETRAINED = {
    "training": """\
      l2: 0.002
      batch_size: 64
      max_epochs: 12
    transfer:  # it learns from the other subjects first
      {origin}
      finetune: {lr: 0.007, l2: 0.01, batch_size: 32, max_epochs: 20}""",
    "searched": "      transfer: [true, false]",
}

TRANSFER = """\
  scratch: {{kind: eegnet, preprocess: {{whiten: true}}}}
  frozen:  # pretrained on {sources}; its filters in time then stay as they are
    kind: eegnet
    preprocess: {{whiten: true}}
    transfer:
      {origin}
      freeze: [temporal]
      # The epochs are fixed, so the steps of fine-tuning grow with the calibration.
      finetune: &finetune {{lr: 0.002, max_epochs: 40, dropout: 0.4}}
  finetuned:  # the same pretraining, with nothing frozen
    kind: eegnet
    preprocess: {{whiten: true}}
    transfer:
      {origin}
      finetune: *finetune
"""

FROZEN = """\
  scratch:  # Maddula's network, made small, on the subject's own flashes alone
    kind: 3d-2d3-l
    preprocess: {{whiten: true}}
    params: &network
      frames: 24
      grid: 6
      fill: nearest
      filters_3d: 8
      filters: 4
      activation: elu
      pooling: avg
      lstm_units: 16
      dropout: 0.3
      optimizer: adam
      lr: 0.005
      l2: 0.001
      max_epochs: 12
      cosine: true
      patience: null
  frozen:  # the same, pretrained on the other subjects; its 3D convolution then stays as it is
    kind: 3d-2d3-l
    preprocess: {{whiten: true}}
    params: {{<<: *network, l2: 0.0001, max_epochs: 5}}  # the pretraining of the first trial
    transfer:
      {origin}
      freeze: [conv3d]
      finetune: {{optimizer: sgd, lr: 0.02, l2: 0.002, max_epochs: 8}}  # search these as in finetune.lr
    search:  # each acts in pretraining and in fine-tuning
      dropout: [0.2, 0.3, 0.4]
      lstm_units: [16, 32]
      filters: [4, 6]
      pooling: [avg, max]

sweep:  # `p300lit trials {name}` lists what was tried, and `p300lit ui` compares the runs
  trials: 4  # each pretrains anew; raise this and run again to search further
  sampler: qmc  # spreads a few trials evenly over the values
  metric: auc  # on validation data
  share: subjects  # one search for all subjects at each calibration size
  keep: 3  # the result is the average of so many best trials
"""

COMPARE = """
compare:
  baseline: lda  # each model is tested against this one alone; without it, all pairs are
  metric: auc
"""

OTHERS = "sources: others"
OTHER_FOLDS = (
    "folds: 5  # groups of people, each with one pretraining on all the others; without it, each person has one"
)
