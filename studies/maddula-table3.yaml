# p300lit run maddula-table3 --set data.path=DIR
# The paper's own recordings are not public, so this runs on BNCI 003-2015.
description: "Maddula et al. 2017, Table 3: the frozen network and LDA in time order, pretrained on all other subjects"
data: {source: bnci2015-003}
preprocess: {filter: fir, band: [2, 35], stopband: [0.1, 40], taps: 68, reference: mastoids-or-average, window: [0.15, 0.8], sfreq: 128}
protocol: {kind: chronological, test: 0.15, validation: 0.15, balance: replicate}
spelling: {stopping: false}
models:
  shrinkage-lda: {kind: shrinkage-lda, params: {frames: 10, shrinkage: schafer-strimmer}}
  s3d-2d3-l: {kind: 3d-2d3-l, transfer: {sources: others, freeze: [conv3d]}}
compare: {test: paired-t}
published:
  source: Maddula et al. 2017, Table 3, as the mean of its four subjects
  figures:
    shrinkage-lda: {auc: 0.635}
    s3d-2d3-l: {auc: 0.6925}
