description: Calibration curves with and without pretraining on simulated data, so it needs no recordings
data: {source: simulated, subjects: 4, flashes: 240}
preprocess: {reject_uv: 100}
protocol: {kind: holdout, calibration: [0, 60, 120, all]}
models:
  lda: {kind: shrinkage-lda}
  eegnet: {kind: eegnet, params: {max_epochs: 20}}
  eegnet-pretrained: {kind: eegnet, params: {max_epochs: 20}, transfer: {sources: others}}
  s3d-2d3-l:
    kind: 3d-2d3-l
    params: {filters_3d: 8, filters: 8, grid: 6, optimizer: adam, lr: 0.003, max_epochs: 10, balance: weights}
    transfer: {sources: others, freeze: [conv3d], finetune: {lr: 0.0005}}
compare: {baseline: lda}
