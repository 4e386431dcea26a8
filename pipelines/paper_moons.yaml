# The paper's two moons, beside a decision tree and a neural network.
overwrite: true

sample:
  - {dataset: moons, rows: 1000, noise: 0.3, seed: 0, output: ../output/moons/train.parquet}
  - {dataset: moons, rows: 20000, noise: 0.3, seed: 1, output: ../output/moons/test.parquet}

fit:
  input: ../output/moons/train.parquet
  features: [x, y]
  target: z
  classify: true
  store: ../output/moons/model.zarr

compare:
  models: ../output/moons/model.zarr
  peers: [tree, network]
  train: ../output/moons/train.parquet
  test: ../output/moons/test.parquet
  output: ../output/moons/moons.png
