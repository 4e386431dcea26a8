# The paper's surface arctan(x + y), beside a decision tree.
overwrite: true

sample:
  - {dataset: arctan, rows: 1000, noise: 0.1, seed: 0, output: ../output/arctan/train.parquet}
  - {dataset: arctan, rows: 20000, noise: 0, seed: 1, output: ../output/arctan/test.parquet}

fit:
  input: ../output/arctan/train.parquet
  features: [x, y]
  target: z
  classify: false
  store: ../output/arctan/model.zarr

compare:
  models: ../output/arctan/model.zarr
  peers: [tree]
  train: ../output/arctan/train.parquet
  test: ../output/arctan/test.parquet
  output: ../output/arctan/arctan.png
