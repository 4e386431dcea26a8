# The paper's two circles, beside a decision tree and a neural network.
overwrite: true

sample:
  - {dataset: circles, rows: 1000, noise: 0.2, seed: 0, output: ../output/circles/train.parquet}
  - {dataset: circles, rows: 20000, noise: 0.2, seed: 1, output: ../output/circles/test.parquet}

fit:
  input: ../output/circles/train.parquet
  features: [x, y]
  target: z
  classify: true
  store: ../output/circles/model.zarr

compare:
  models: ../output/circles/model.zarr
  peers: [tree, network]
  train: ../output/circles/train.parquet
  test: ../output/circles/test.parquet
  output: ../output/circles/circles.png
