# The paper's noisy plane x + y at four values of λ, with its own penalty. One mesh serves all four fits.
overwrite: true

sample:
  - {dataset: plane, rows: 200, noise: 0.1, seed: 0, output: ../output/plane/train.parquet}
  - {dataset: plane, rows: 10000, seed: 1, output: ../output/plane/test.parquet}

mesh:
  input: ../output/plane/train.parquet
  features: [x, y]
  store: ../output/plane/mesh.zarr

fit:
  - &fit
    input: ../output/plane/train.parquet
    mesh: ../output/plane/mesh.zarr
    target: z
    curvature: paper
    lam: 0
    store: ../output/plane/lam0.zarr
  - {<<: *fit, lam: 1, store: ../output/plane/lam1.zarr}
  - {<<: *fit, lam: 2, store: ../output/plane/lam2.zarr}
  - {<<: *fit, lam: 10, store: ../output/plane/lam10.zarr}

compare:
  models:
    - ../output/plane/lam0.zarr
    - ../output/plane/lam1.zarr
    - ../output/plane/lam2.zarr
    - ../output/plane/lam10.zarr
  train: ../output/plane/train.parquet
  test: ../output/plane/test.parquet
  output: ../output/plane/plane.png
