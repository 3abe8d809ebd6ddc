# p300lit run maddula-table2 --set data.path=DIR
# The paper's own recordings are not public, so this runs on BNCI 003-2015.
description: "Maddula et al. 2017, Table 2: all its models, cross-validated, pretrained on one subject"
data: {source: bnci2015-003}
preprocess: {filter: fir, band: [2, 35], stopband: [0.1, 40], taps: 68, reference: average, window: [0.15, 0.8], sfreq: 100}
protocol: {kind: k-fold, folds: 10, repeats: 5, balance: subsample}
spelling: {stopping: false}
models:
  swlda: {kind: swlda, params: {frames: 10}}
  shrinkage-lda: {kind: shrinkage-lda, params: {frames: 10, shrinkage: schafer-strimmer}}
  2d3-1d: {kind: 2d3-1d}
  2d3-l: {kind: 2d3-l}
  3d-2d3-l: {kind: 3d-2d3-l}
  # The paper pretrains on its fifth subject, and for that one on the other four. Name your own subjects here.
  s3d-2d3-l:
    kind: 3d-2d3-l
    transfer:
      sources: {s6: [s10], s7: [s10], s8: [s10], s9: [s10], s10: others}
      freeze: [conv3d]
compare: {test: paired-t}
published:
  source: Maddula et al. 2017, Table 2, as the mean of its five subjects
  figures:
    swlda: {auc: 0.692}
    shrinkage-lda: {auc: 0.71}
    2d3-1d: {auc: 0.638}
    2d3-l: {auc: 0.674}
    3d-2d3-l: {auc: 0.704}
    s3d-2d3-l: {auc: 0.71}
