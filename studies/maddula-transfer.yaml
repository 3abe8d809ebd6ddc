# p300lit run maddula-transfer --set data.path=DIR
# The paper's own recordings are not public, so this runs on BNCI 003-2015.
description: "Maddula et al. 2017, Table 1: all its models, cross-validated, pretrained on all other subjects"
data: {source: bnci2015-003}
preprocess: {filter: fir, band: [2, 35], stopband: [0.1, 40], taps: 68, reference: mastoids-or-average, window: [0.15, 0.8], sfreq: 128}
protocol: {kind: k-fold, folds: 10, repeats: 5, balance: subsample}
spelling: {stopping: false}
models:
  swlda: {kind: swlda, params: {frames: 10}}
  shrinkage-lda: {kind: shrinkage-lda, params: {frames: 10, shrinkage: schafer-strimmer}}
  2d3-1d: {kind: 2d3-1d}
  2d3-l: {kind: 2d3-l}
  3d-2d3-l: {kind: 3d-2d3-l}
  s3d-2d3-l: {kind: 3d-2d3-l, transfer: {sources: others, freeze: [conv3d]}}
compare: {test: paired-t}
published:
  source: Maddula et al. 2017, Table 1, as the mean of its four subjects
  figures:
    swlda: {auc: 0.665}
    shrinkage-lda: {auc: 0.6725}
    2d3-1d: {auc: 0.6525}
    2d3-l: {auc: 0.6725}
    3d-2d3-l: {auc: 0.6875}
    s3d-2d3-l: {auc: 0.70}
