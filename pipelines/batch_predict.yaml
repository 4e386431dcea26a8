# Predict from a Zarr store into a Zarr store. As it stands, it reads what terrain.yaml wrote; for your own:
#   dtl run pipelines/batch_predict.yaml --set predict.model=model.zarr --set predict.input=queries.zarr
cluster: ../cluster_configs/local.yaml
overwrite: true

predict:
  model: ../output/terrain/model.zarr
  input: ../output/terrain/predictions.zarr
  output: ../output/batch/predictions.zarr
