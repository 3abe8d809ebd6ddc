description: LDA against a small CNN-LSTM sweep, on simulated data
data: {source: simulated, subjects: 4, flashes: 300}
preprocess: {band: [0.5, 20], window: [0, 0.8], baseline: null, sfreq: 80, reject_uv: 100, scale: robust}
protocol: {kind: monte-carlo, test: 0.55, repeats: 3, balance: weights}  # a large test set, to see a small gain
models:
  lda: {kind: shrinkage-lda}
  cnn-lstm:
    kind: cnn-lstm
    params: {max_epochs: 15, batch_size: 32, lr: 0.01}  # quicker than its defaults, and no worse
    search:
      dropout: {low: 0.0, high: 0.5}
      lstm_units: [6, 16]
      filters: [6, 12]
      pooling: [avg, max]
      pool_size: [4, 8]
      l2: [0, 0.01, 0.03]
sweep: {trials: 12, sampler: tpe, metric: auc, keep: 3}
