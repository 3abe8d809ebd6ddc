# p300lit run maddula-table4 --set data.path=DIR
# The paper's own recordings are not public, so this runs on BNCI 003-2015.
description: "Maddula et al. 2017, Table 4: the frozen network and LDA in time order, pretrained on one subject"
data: {source: bnci2015-003}
preprocess: {filter: fir, band: [2, 35], stopband: [0.1, 40], taps: 68, reference: average, window: [0.15, 0.8], sfreq: 100}
protocol: {kind: chronological, test: 0.15, validation: 0.15, balance: replicate}
spelling: {stopping: false}
models:
  shrinkage-lda: {kind: shrinkage-lda, params: {frames: 10, shrinkage: schafer-strimmer}}
  # The paper pretrains on its fifth subject, and for that one on the other four. Name your own subjects here.
  s3d-2d3-l:
    kind: 3d-2d3-l
    transfer:
      sources: {s6: [s10], s7: [s10], s8: [s10], s9: [s10], s10: others}
      freeze: [conv3d]
compare: {test: paired-t}
published:
  source: Maddula et al. 2017, Table 4, as the mean of its five subjects
  figures:
    shrinkage-lda: {auc: 0.676}
    s3d-2d3-l: {auc: 0.706}
