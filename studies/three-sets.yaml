# p300lit run three-sets --set data.path=DIR
# DIR holds a folder for each data set, named as below; CONTRIBUTING.md says where they are published.
description: Three decoders over three data sets and three seeds, each set on its own electrodes
seed: [0, 1, 2]
data: {source: recordings}
preprocess: {band: [0.5, 20], order: 2, window: [0, 0.8], sfreq: 80, scale: robust, whiten: true}
# Each person's earlier runs train, and later ones test. Nothing stops early, so nothing validates.
protocol: {kind: holdout, validation: 0}
datasets:
  bnci2015-003:
  keypad:
    data: {sessions: 1}
    protocol: {test: {run: 2}}
  muse-visual:
    data: {target: 2, nontarget: 1}
    protocol: {train: {run: [1, 2, 3]}}
spelling: {stopping: false}
models:
  lda: shrinkage-lda
  xdawn: xdawn-ts
  eegnet:
    kind: eegnet
    params: {max_epochs: 30, patience: null, cosine: true, balance: weights}
compare: {baseline: lda}
