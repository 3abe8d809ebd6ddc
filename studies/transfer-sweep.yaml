# p300lit run transfer-sweep --set data.path=DIR
description: A wide search of the frozen 3D network near the paper's size, with all calibration flashes only
data: {source: bnci2015-003}
protocol: {kind: holdout}
models:
  lda: {kind: shrinkage-lda}
  eegnet: {kind: eegnet, transfer: {sources: others}}
  s3d-2d3-l:
    kind: 3d-2d3-l
    params: {optimizer: adam, lr: 0.001, l2: 0.0001, max_epochs: 20, patience: 4, monitor: auc, balance: subsample}
    transfer: {sources: others, freeze: [conv3d]}
    search:
      filters: [8, 16]
      lstm_units: [16, 32]
      dropout: [0.2, 0.5]
      pooling: [max, avg]
      grid: [4, 6, 8]
      fill: [zero, nearest]
      frames: [10, 20]
      preprocess.reference: [average, null]
      transfer.finetune.lr: {low: 0.0001, high: 0.003, log: true}
sweep: {trials: 12, metric: auc, share: subjects, keep: 3}
