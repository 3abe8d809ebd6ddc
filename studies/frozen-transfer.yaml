# p300lit run frozen-transfer --set data.path=DIR
# DIR may hold any recordings of several people with 8 to 64 channels that have 10-05 names. Where the protocol does not
# suit them, one that does is taken and printed. In a copy of this file, replace `data` and `protocol` yourself.
description: "The 3D network with our settings, unsearched: from scratch, frozen and fine-tuned, by calibration size"
data: {source: bnci2015-003}
preprocess: {band: [0.5, 20], order: 2, window: [0, 0.8], sfreq: 80, scale: robust, whiten: true}
# Nothing stops early, so all calibration flashes are learnt from.
protocol: {kind: holdout, validation: 0, calibration: [0, 180, 360, all]}
spelling: {stopping: false}
models:
  frozen:
    kind: 3d-2d3-l
    params: &network
      frames: 32
      grid: 5
      fill: nearest
      filters_3d: 8
      filters: 4
      activation: elu
      pool_size: 1
      lstm_units: 16
      dropout: 0.3
      optimizer: adam
      lr: 0.005
      l2: 0.001
      max_epochs: 6
      patience: null
      cosine: true
      balance: weights
    transfer: {sources: others, freeze: [conv3d], finetune: &finetune {lr: 0.002, max_epochs: 8, dropout: 0.5}}
  finetuned: {kind: 3d-2d3-l, params: *network, transfer: {sources: others, finetune: *finetune}}
  # With one person's flashes alone, it needs more epochs.
  scratch: {kind: 3d-2d3-l, params: {<<: *network, max_epochs: 16}}
  lda: {kind: shrinkage-lda}
compare: {baseline: lda}
